# Each target makes the environment that it needs, from Python 3.11 or later alone.
PYTHON ?= python3
VENV ?= .venv
# For two cores: many tests wait for real time.
WORKERS ?= 4
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
# The versions that CI tests, which are for Python 3.11. Other Pythons get the newest that fit them.
PINS = $(shell $(PYTHON) -c 'import sys; print("-c constraints.txt" * (sys.version_info[:2] == (3, 11)))')
# The editable install links each file, so it is redone when a folder of source or of data gains or loses one.
SOURCES := pyproject.toml constraints.txt $(shell find base calibration cli daemon drivers dsp -name __pycache__ -prune -o -type d -print)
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

.PHONY: env demo test test-quick test-system lint bench-env headline clean

demo: $(VENV)/.has-plot
	$(BIN)/wallsense demo

# A worker takes a whole file at a time, so the fixtures of that file are made once.
test: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses $(WORKERS) --dist loadfile --no-loadscope-reorder

test-quick: $(VENV)/.has-test
	$(BIN)/pytest --quiet --numprocesses 2 $(QUICK)

# In a virtual machine, so it needs root, debootstrap and qemu-system-x86. It is too slow for CI.
test-system: $(VENV)/.has-test
	$(BIN)/pytest --verbose --capture=no tests/system/checks.py

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# What the demo, the tests and the lint need, in one install.
env: $(BIN)/python
	$(EDITABLE) '.[plot,test,lint]'
	@touch $(addprefix $(VENV)/.has-, plot test lint)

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
