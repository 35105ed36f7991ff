# Each target makes the environment that it needs, from Python 3.11 or later alone.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
# The versions that CI tests, which are for Python 3.11. Other Pythons get the newest that fit them.
PINS = $(shell $(PYTHON) -c 'import sys; print("-c constraints.txt" * (sys.version_info[:2] == (3, 11)))')
# The editable install links each file, so it is redone when a folder gains or loses one.
SOURCES := pyproject.toml constraints.txt $(shell find base calibration cli daemon drivers dsp -name __init__.py -exec dirname {} \;)
EDITABLE = $(PIP) install $(PINS) --config-settings editable_mode=strict --editable

# A slice of every layer, with no service, sound server or calibration to wait for.
QUICK := $(addprefix tests/, test_architecture.py test_parsers.py test_troubleshooting.py \
	dsp/test_*.py dsp/walls/test_wall*.py \
	dsp/correction/test_power_gain.py dsp/correction/test_house_curve.py \
	drivers/files drivers/cards/test_channels.py drivers/cards/test_virtual_*.py \
	drivers/players/test_export.py \
	calibration/test_*.py calibration/importing/test_text_exports.py \
	daemon/protocol daemon/test_config.py daemon/service/test_schedule.py daemon/worker/test_change_detector.py \
	cli/test_init_from.py cli/test_main.py cli/test_tables.py)

.PHONY: demo test test-quick test-system lint bench-env headline clean

demo: $(VENV)/.has-plot
	$(BIN)/wallsense demo

test: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses 3  # for two cores: many tests wait for real time

test-quick: $(VENV)/.has-test
	$(BIN)/pytest --quiet --numprocesses 2 $(QUICK)

# In a virtual machine, so it needs root, debootstrap and qemu-system-x86. It is too slow for CI.
test-system: $(VENV)/.has-test
	$(BIN)/pytest --verbose --capture=no tests/system/checks.py

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench-env: $(VENV)/.has-bench

headline: $(VENV)/.has-test
	$(BIN)/python benchmarks/headline.py

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "wallsense needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }

$(VENV)/.has-%: $(SOURCES) | $(BIN)/python
	@echo "Installing wallsense[$*] into $(VENV)"
	@$(EDITABLE) '.[$*]'
	@touch $@
