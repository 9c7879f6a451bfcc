#!/bin/sh
# Finds missing system packages. As root on Debian it installs them; elsewhere it says how.
# Usage: system_packages.sh build PYTHON | test | pictures | windows | arm64
set -eu

missing=""
program() { command -v "$1" >/dev/null || missing="$missing $2"; }
library() { PATH="$PATH:/sbin" ldconfig -p 2>/dev/null | grep -q "$1" || missing="$missing $2"; }

if [ "$1" = build ]; then
    python=$2
    without="streamfilt may not install, or will run on its slower SciPy back end"
    if command -v "$python" >/dev/null; then
        "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
            echo "error: $python is older than 3.11; name a newer one, as in: make PYTHON=python3.12" >&2
            exit 1
        }
    fi
    "$python" -c 'import ensurepip' 2>/dev/null || missing="$missing python3-venv"
    include=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))' 2>/dev/null || true)
    [ -f "$include/Python.h" ] || missing="$missing python3-dev"
    program cc "gcc libc6-dev"
elif [ "$1" = pictures ]; then
    without="the panel is drawn in another font"
    [ -n "$(fc-list Inter 2>/dev/null)" ] || missing=" fonts-inter"
elif [ "$1" = windows ]; then
    without="the tests cannot run under Wine"
    program wineserver "wine wine64"
    program x86_64-w64-mingw32-gcc gcc-mingw-w64-x86-64-win32
elif [ "$1" = arm64 ]; then
    without="the tests cannot run under QEMU"
    program qemu-aarch64 qemu-user
    program aarch64-linux-gnu-gcc "gcc-aarch64-linux-gnu libc6-dev-arm64-cross"
else
    without="the tests that need them are skipped"
    library libportaudio.so libportaudio2
    program jackd jackd2
    program sox sox
    program ffmpeg ffmpeg
    program flac flac
    program chromium chromium
    program soffice libreoffice-calc-nogui
    program espeak-ng espeak-ng
    program pipewire pipewire
    program pipewire-pulse pipewire-pulse
    program pw-jack pipewire-jack
    program wireplumber wireplumber
    program dbus-daemon dbus
    program pactl pulseaudio-utils
    program systemd-analyze systemd
    # The libraries of the PulseAudio server that unpack_pulseaudio.sh provides.
    library libltdl.so libltdl7
    library liborc-0.4.so liborc-0.4-0
    library libsoxr.so libsoxr0
    library libspeexdsp.so libspeexdsp1
    library libtdb.so libtdb1
    library libwrap.so libwrap0
    ls /usr/lib/*/alsa-lib/libasound_module_pcm_pulse.so >/dev/null 2>&1 ||
        missing="$missing libasound2-plugins"
    [ -f /usr/include/alsa/asoundlib.h ] || missing="$missing libasound2-dev"
fi

[ -n "$missing" ] || exit 0
if [ "$(id -u)" = 0 ] && [ -f /etc/debian_version ]; then
    echo "Running as root on Debian, so installing what is missing:$missing"
    export DEBIAN_FRONTEND=noninteractive
    apt-get update -qq
    # shellcheck disable=SC2086
    apt-get install -qq -y --no-install-recommends --no-remove $missing >/dev/null
else
    echo "warning: some packages are missing, so $without. On Debian:" >&2
    echo "  sudo apt-get install$missing" >&2
fi
