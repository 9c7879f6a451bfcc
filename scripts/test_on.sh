#!/usr/bin/env bash
# Runs the quick, portable tests of the working tree on another system, which is set up on first
# use in .venv/systems. Needs micromamba, and Debian on x86-64 for the two emulated systems.
# Usage: test_on.sh windows|arm64|ffmpeg9|newest-python [PYTEST ARGUMENTS]
set -euo pipefail
system=$1
shift
root=$(cd "$(dirname "$0")/.." && pwd)
host=$root/.venv/bin/python
home=$root/.venv/systems/$system
prefix=$home/environment
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

create() {
    [ ! -d "$prefix/conda-meta" ] || return 0
    if ! command -v micromamba >/dev/null; then
        echo "error: the tests on $system need micromamba on the PATH" >&2
        exit 1
    fi
    micromamba create --yes --quiet --prefix "$prefix" --channel conda-forge "$@" ||
        { rm -rf "$prefix"; exit 1; }
}

# Installs the wheels that the portable tests need, for the system that pip's options describe.
install_wheels() {
    "$host" - >"$work/requirements.txt" <<'PYTHON'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
wanted = project["dependencies"] + extras["plot"] + extras["control"] + extras["test-portable"]
print(*wanted, sep="\n")
PYTHON
    cmp -s "$work/requirements.txt" "$home/requirements.txt" && return
    "$host" -m pip install --quiet --upgrade --no-compile --only-binary :all: \
        --python-version 3.11 --requirement "$work/requirements.txt" "$@"
    cp "$work/requirements.txt" "$home"
}

build_kernel() {
    "$@" -shared -std=c11 -O3 -g0 -ffp-contract=off -DPy_LIMITED_API=0x030B0000
}

windows() {
    "$root/scripts/system_packages.sh" windows
    # Later versions of Python call functions that Wine 8 lacks.
    create --platform win-64 python=3.11
    install_wheels --platform win_amd64 --target "$prefix/Lib/site-packages" colorama
    # MinGW does not align the stack for AVX.
    build_kernel x86_64-w64-mingw32-gcc -Wa,-muse-unaligned-vector-move -I"$prefix/include" \
        streamfilt/engine/kernel/*.c -L"$prefix/libs" -lpython3 -o streamfilt/engine/_kernel.pyd
    # Extensions written in Rust take their random numbers from a library that Wine 8 lacks.
    x86_64-w64-mingw32-gcc -shared -x c - -ladvapi32 -o "$prefix/bcryptprimitives.dll" <<'C'
#include <windows.h>
#include <ntsecapi.h>
__declspec(dllexport) BOOL WINAPI ProcessPrng(BYTE *bytes, SIZE_T count) {
    return RtlGenRandom(bytes, (ULONG)count);
}
C
    export WINEPREFIX=$work/wine WINEDEBUG=-all WINEPATH="Z:$prefix;Z:$prefix/Library/bin"
    export PYTHONPATH=Z:$PWD
    # NumPy needs Microsoft's own C runtime, which the environment has.
    export WINEDLLOVERRIDES='mscoree,mshtml,winedbg.exe=;ucrtbase=n,b'
    mkdir "$WINEPREFIX"
    trap 'wineserver --kill; wineserver --wait; rm -rf "$work"' EXIT
    # Python needs pipes as its standard streams here, and Wine's services must not inherit them.
    (wineserver --persistent && wine wineboot) </dev/null >/dev/null 2>&1
    python() { true | wine "$prefix/python.exe" "$@" 2>&1 | cat; }
}

arm64() {
    "$root/scripts/system_packages.sh" arm64
    create --platform linux-aarch64 python=3.11
    install_wheels --target "$prefix/lib/python3.11/site-packages" \
        --platform=manylinux{2014,_2_24,_2_26,_2_27,_2_28}_aarch64
    build_kernel aarch64-linux-gnu-gcc -fPIC -I"$prefix/include/python3.11" \
        streamfilt/engine/kernel/*.c streamfilt/live/child/hosts/*.c \
        -o streamfilt/engine/_kernel.abi3.so
    # With -0, this script is sys.executable, so the processes that Python starts are emulated too.
    # shellcheck disable=SC2016
    printf '#!/bin/sh\nexec qemu-aarch64 -L /usr/aarch64-linux-gnu -0 "$0" "%s" "$@"\n' \
        "$prefix/bin/python3.11" >"$prefix/bin/emulated"
    printf '#!/bin/sh\nexec "%s" -m streamfilt "$@"\n' "$prefix/bin/emulated" >"$prefix/bin/streamfilt"
    chmod +x "$prefix"/bin/{emulated,streamfilt}
    export PYTHONPATH=$PWD
    python() { "$prefix/bin/emulated" "$@"; }
}

newest-python() {
    create 'python>=3.15'
    # With no compiler for the dependencies, as most users have none.
    "$prefix/bin/python" -m pip install --quiet --root-user-action ignore --only-binary :all: \
        --editable ".[plot,control,test-portable]"
    python() { "$prefix/bin/python" "$@"; }
}

mkdir -p "$home"
cd "$root"
if [ "$system" = ffmpeg9 ]; then
    create ffmpeg=9
    mkdir "$work/bin"
    ln -s "$prefix"/bin/{ffmpeg,ffprobe} "$work/bin"
    export PATH=$work/bin:$PATH
    ffmpeg -version | sed -n 1p
    "$host" -m pytest --numprocesses auto --dist worksteal --needing ffmpeg "$@"
    exit
fi

# A copy, so that the other system's kernel does not replace the checkout's.
mkdir "$work/source"
git ls-files -z --cached --others --exclude-standard |
    tar --create --null --ignore-failed-read --files-from - |
    tar --extract --directory "$work/source"
[ ! -d ../shared ] || ln -s "$(cd ../shared && pwd)" "$work/shared"
cd "$work/source"
[ "$system" = newest-python ] || cp -r configs streamfilt/presets # As an install does.
"$system"
python -m streamfilt --version | tee "$work/version.txt"
grep -q "C kernel" "$work/version.txt"
python -m streamfilt process samples/voice.wav -o out/voice.wav --cutoff 80
python -m pytest --portable --numprocesses auto --dist worksteal --timeout 900 -m "not slow" "$@"
