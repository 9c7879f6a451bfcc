#!/usr/bin/env bash
# Runs the tests of the C code on a copy of the kernel built with the address and undefined-behaviour
# sanitizers. Usage: sanitize.sh PYTHON
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -r streamfilt tests configs docs samples conftest.py pyproject.toml "$work"
cd "$work"

rm -f streamfilt/engine/*.so
gcc -shared -fPIC -std=c11 -O1 -g -Wall -Wextra -Werror -ffp-contract=off \
    -fsanitize=address,undefined -fno-sanitize-recover=all -DPy_LIMITED_API=0x030B0000 \
    -isystem "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
    streamfilt/engine/kernel/*.c streamfilt/live/child/hosts/*.c -o streamfilt/engine/_kernel.abi3.so

# Python's own allocator would hide small buffers, and the interpreter leaks by design.
sanitized() {
    LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
        ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc "$python" "$@"
}

# The control: an array that lies about its length must be caught, or the run proves nothing.
overrun='
import numpy as np
from streamfilt import highpass
highpass(np.lib.stride_tricks.as_strided(np.zeros(1000), (1004,)), 80, 48000)'
if sanitized -c "$overrun" 2>control.log || ! grep -q heap-buffer-overflow control.log; then
    cat control.log >&2
    echo "error: the sanitizer did not catch a deliberate overrun" >&2
    exit 1
fi
sanitized -m pytest -q --capture=sys --numprocesses auto --dist worksteal tests/engine \
    tests/live/child/test_relay.py
