#!/usr/bin/env bash
# Installs the last commit as users would, each time into a clean environment outside the
# checkout and without extras, and runs the main job. Usage: check_install.sh PYTHON
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git -c advice.detachedHead=false clone --quiet "$root" source
"$python" -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
PATH=$(dirname "$python"):$PATH auditwheel repair dist/*.whl >build.log 2>&1 ||
    { cat build.log; exit 1; }

# Runs the README's examples with nothing on the PATH but the new environment.
run_readme() {
    (cd source && PATH=$work/$1/bin python -I - "$BASH") <<'PYTHON'
import pathlib, re, shutil, subprocess, sys

readme = pathlib.Path("README.md").read_text(encoding="utf-8")
examples = re.findall(r"(?ms)^```(sh|python)\n(.*?)^```$", readme)
assert {language for language, _ in examples} == {"sh", "python"}
assert not any(map(shutil.which, ["cc", "gcc", "clang"]))
for language, code in examples:
    runner = [sys.argv[1], "-e"] if language == "sh" else [sys.executable, "-I"]
    done = subprocess.run([*runner, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, code + done.stderr
PYTHON
}

# Usage: check NAME REQUIREMENT BACK_END [THE PATH FOR PIP]
check() {
    local name=$1 what=$2 backend=$3
    "$python" -m venv "$name"
    PATH=${4-$PATH} "$name/bin/pip" install --quiet --disable-pip-version-check --no-compile \
        "$what" 2>pip.log || { cat pip.log; exit 1; }
    "$name/bin/streamfilt" --version | tee version.txt | sed "s/^/$name: /"
    grep -q "$backend" version.txt
    "$name/bin/streamfilt" process source/samples/field.wav -o "$name.wav" \
        --preset voice 2>process.log || { cat process.log; exit 1; }
    "$name/bin/python" - "$name.wav" <<'PYTHON'
import sys
import numpy, scipy.signal, soundfile, streamfilt

x, rate = soundfile.read("source/samples/field.wav")
for stage in streamfilt.load_config("source/configs/voice.toml").stages:
    x = scipy.signal.sosfilt(streamfilt.design_filter(stage, rate).sos, x, axis=0)
assert numpy.abs(soundfile.read(sys.argv[1])[0] - x).max() <= 2.0**-24 + 1e-9
PYTHON
    local package
    package=$(echo "$name"/lib/python*/site-packages/streamfilt)
    diff -r --exclude '*.py' --exclude __pycache__ --exclude kernel --exclude '*.so' \
        --exclude '*.c' --exclude presets source/streamfilt "$package"
    diff -r source/configs "$package/presets"
    "$name/bin/streamfilt" presets voice | diff - source/configs/voice.toml
    "$name/bin/streamfilt" --help >/dev/null
    if "$name/bin/streamfilt" design --cutoff 80 --plot plot.png >/dev/null 2>extra.log; then
        echo "error: $name: --plot ran without its extra" >&2
        exit 1
    fi
    grep -q "^error: .*pip install" extra.log
    [ "$name" != wheel ] || run_readme "$name"
    rm -rf "$name"
}

check wheel wheelhouse/*manylinux*.whl "C kernel" "$work/wheel/bin"
check sdist dist/*.tar.gz "C kernel"
check git "git+file://$work/source" "C kernel"
CC=/no/such/compiler check no-compiler dist/*.tar.gz "SciPy back end (no compiler"
