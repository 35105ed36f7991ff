#!/bin/sh
# Run `wallsense demo` as aarch64 under qemu-user, and compare its walls with this machine's.
#
#     benchmarks/arm64_demo.sh SCRATCH_FOLDER
#
# It needs Debian 12 or later, qemu-user-static, and wallsense's own environment on the PATH. Debian's arm64
# Python and the aarch64 wheels are unpacked in the folder, about 600 MB; nothing is installed.
set -eu

SOURCE=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "${1:?Give a scratch folder.}"
cd "$1"
HERE=$PWD

arm64_apt() {
    apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures::=arm64 -o Debug::NoLocking=1 \
        -o Dir::State="$HERE/apt" -o Dir::State::status="$HERE/apt/status" -o Dir::Cache="$HERE/apt" "$@"
}

if [ ! -d root ]; then
    mkdir -p apt/lists/partial apt/archives/partial
    touch apt/status
    arm64_apt update
    arm64_apt install --download-only --no-install-recommends -y python3 libstdc++6 libgomp1
    for package in apt/archives/*.deb; do dpkg -x "$package" root; done
fi

if [ ! -d wheels ]; then
    python -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
        <"$SOURCE/pyproject.toml" >requirements.txt
    version=$(readlink root/usr/bin/python3)
    python -m pip install --quiet --no-compile --target wheels --only-binary :all: --python-version "${version#python}" \
        --platform manylinux2014_aarch64 --platform manylinux_2_28_aarch64 -r requirements.txt
fi

# Install one copy of the source, so that the emulated run and the native run use the same code.
rm -rf source tree
mkdir tree
(cd "$SOURCE" && cp -Rp pyproject.toml README.md base calibration cli daemon drivers dsp "$HERE/tree")
python -m pip install --quiet --no-deps --no-compile --target source ./tree

# This wrapper is the aarch64 Python. qemu's -0 makes it sys.executable, so the service and its workers are emulated too.
cat >python-arm64 <<END
#!/bin/sh
export PYTHONHOME="$HERE/root/usr" PYTHONPATH="$HERE/source:$HERE/wheels" NUMBA_CACHE_DIR="$HERE/cache"
exec qemu-aarch64-static -cpu cortex-a53 -L "$HERE/root" -0 "\$0" "$HERE/root/usr/bin/python3" "\$@"
END
chmod +x python-arm64

"$HERE/python-arm64" -c 'import platform; print("Emulating", platform.machine())'
"$HERE/python-arm64" -m wallsense.cli demo --json >arm64.json
PYTHONPATH="$HERE/source" python -m wallsense.cli demo --json >native.json
python - <<'END'
import json
import sys

emulated, native = (json.load(open(name))["walls"] for name in ("arm64.json", "native.json"))
same = len(emulated) == len(native)
for one, other in zip(emulated, native):
    print("aarch64: {distance_m} m at {azimuth_deg} deg".format(**one), end="; ")
    print("here: {distance_m} m at {azimuth_deg} deg".format(**other))
    same &= abs(one["distance_m"] - other["distance_m"]) <= 0.001 and abs(one["azimuth_deg"] - other["azimuth_deg"]) <= 0.1
sys.exit(None if same else "The walls differ by more than 1 mm or 0.1 deg.")
END
