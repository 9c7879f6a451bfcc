"""A private Linux desktop: PipeWire or PulseAudio, with virtual microphones and speakers.

    with Desktop("pipewire") as desktop:
        desktop.spawn([*COMMAND, "live", "--cutoff", "80", "--input", "USB"])
        desktop.play(tones(20, 1000))
        print(gains(desktop.record("speakers.monitor").next(seconds=1), 20))

Every microphone hears the sink that it was plugged in with, by default `room`. The defaults are
`usb_mic` and `speakers`. For a `LiveFilter` in this process, enter `desktop.visible()`.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import signal

from streamfilt import Highpass
from tests.support import ROOT, wait_until

NEEDS = {
    "pipewire": ("pipewire", "pipewire-pulse", "wireplumber", "dbus-daemon", "pw-jack", "pacat"),
    "pulseaudio": ("pulseaudio", "pacat"),
}
# `make test` puts a PulseAudio server beside the interpreter.
PATH = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
RATE = 48000
HIGHPASS = Highpass(cutoff_hz=200)
FILTERED = {30: 0, 1000: 1}  # What HIGHPASS leaves of tones(30, 1000).
_RAW = ["--raw", "--format=float32le", f"--rate={RATE}", "--channels=2", "--latency-msec=100"]


class Desktop:
    def __init__(self, server="pipewire"):
        self.server = server
        self._programs, self._servers, self._modules = [], [], {}
        self.pulse = None

    def __enter__(self):
        self._home = tempfile.TemporaryDirectory(prefix="desktop-")
        home = self.home = Path(self._home.name)
        inherited = ("PULSE_", "PIPEWIRE_", "XDG_", "DISPLAY", "STREAMFILT_TOKEN")
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(inherited)} | {
            "HOME": str(home),
            "XDG_RUNTIME_DIR": str(home),
            "PULSE_SERVER": f"unix:{home}/pulse/native",
            "DBUS_SESSION_BUS_ADDRESS": f"unix:path={home}/bus",
            "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={home}/absent",
            "DISABLE_RTKIT": "1",
            "PATH": PATH,
            "JACK_NO_START_SERVER": "1",
        }
        # WirePlumber must leave the machine's own sound cards, cameras and headsets alone.
        for name in "main.lua.d/90-enable-all.lua", "bluetooth.lua.d/90-enable-all.lua":
            stock, own = Path("/usr/share/wireplumber", name), home / ".config/wireplumber" / name
            lines = stock.read_text().splitlines() if stock.exists() else []
            own.parent.mkdir(parents=True)
            own.write_text("\n".join(line for line in lines if "monitor.enable" not in line))
        settings = home / ".config/wireplumber/wireplumber.conf.d/no-hardware.conf"  # From 0.5 on.
        if Path("/usr/share/wireplumber/wireplumber.conf.d").exists():
            settings.parent.mkdir()
            parts = "hardware.audio", "hardware.bluetooth", "hardware.video-capture"
            disabled = " ".join(f"{part} = disabled" for part in parts)
            settings.write_text(f"wireplumber.profiles = {{ main = {{ {disabled} }} }}")
        try:
            self.start_server()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_exception):
        for server in self._servers:
            if server.poll() is not None:  # This explains the test's failure.
                print(server, (self.home / "servers.log").read_text(), file=sys.stderr)
        _end(self._programs)
        self.stop_server()
        self._home.cleanup()

    def visible(self):
        """A context in which this process and its children use this desktop."""
        return mock.patch.dict(os.environ, self.env, clear=True)

    def spawn(self, arguments, **options):
        """Start a program on this desktop. It is ended when the desktop closes."""
        options = {"env": self.env} | options
        self._programs.append(subprocess.Popen(list(map(str, arguments)), **options))
        return self._programs[-1]

    def start_server(self):
        if self.server == "pipewire":
            self._serve(
                "dbus-daemon", "--session", "--nofork", f"--address=unix:path={self.home}/bus"
            )
            self._serve("pipewire")
            wait_until(lambda: (self.home / "pipewire-0").exists() and (self.home / "bus").exists())
            self._serve("wireplumber")
            self._serve("pipewire-pulse")
        else:
            protocol = "--load=module-native-protocol-unix auth-anonymous=1"
            modules = protocol, "--load=module-stream-restore"
            # With shared memory, PulseAudio 16 aborts about once in 500 times that any player
            # leaves a sink whose monitor is being recorded.
            options = "-n", "--exit-idle-time=-1", "--use-pid-file=no", "--disable-shm=yes"
            self._serve("pulseaudio", *options, *modules)
        wait_until(self._connect)
        self.add_sink("room", "Room")
        self.add_sink("speakers", "Speakers")
        self.plug("usb_mic", "USB Microphone")
        self.set_default("speakers")
        self.set_default("usb_mic")

    def stop_server(self):
        if self.pulse:
            self.pulse.close()
            self.pulse = None
        _end(self._servers)
        for socket in "bus", "pipewire-0":
            (self.home / socket).unlink(missing_ok=True)

    @contextlib.contextmanager
    def frozen(self):
        """A context in which the servers do not answer."""
        from signal import SIGCONT, SIGSTOP

        for server in self._servers:
            server.send_signal(SIGSTOP)
        try:
            yield
        finally:
            for server in self._servers:
                server.send_signal(SIGCONT)

    def _serve(self, *command):
        # setpriv ends the server even if this process is killed.
        guard = ["setpriv", "--pdeathsig", "KILL"] if shutil.which("setpriv") else []
        with (self.home / "servers.log").open("a") as log:
            server = subprocess.Popen([*guard, *command], env=self.env, stdout=log, stderr=log)
        self._servers.append(server)

    def _connect(self):
        import pulsectl

        assert all(s.poll() is None for s in self._servers), (self.home / "servers.log").read_text()
        with contextlib.suppress(pulsectl.PulseError):
            self.pulse = pulsectl.Pulse("rig", self.env["PULSE_SERVER"])
        return self.pulse

    def add_sink(self, name, description, options=f"rate={RATE}"):
        options += " norewinds=1" * (self.server == "pulseaudio")
        self._load(
            name,
            "module-null-sink",
            f"sink_name={name} format=float32le {options} "
            f"sink_properties=\"device.description='{description}'\"",
        )

    def plug(self, name, description, hears="room", options=""):
        self._load(
            name,
            "module-remap-source",
            f"source_name={name} master={hears}.monitor {options} "
            f"source_properties=\"device.description='{description}'\"",
        )

    def _load(self, name, module, arguments):
        self._modules[name] = self.pulse.module_load(module, arguments)
        wait_until(lambda: name in self.sources() + self.sinks())

    def unplug(self, name):
        self.pulse.module_unload(self._modules.pop(name))

    def sources(self):
        return [source.name for source in self.pulse.source_list()]

    def sinks(self):
        return [sink.name for sink in self.pulse.sink_list()]

    def default(self, kind):
        return getattr(self.pulse.server_info(), f"default_{kind}_name")

    def set_default(self, name):
        import pulsectl

        kind = "sink" if name in self.sinks() else "source"
        request = getattr(self.pulse, f"{kind}_default_set")

        def try_to_set():
            with contextlib.suppress(pulsectl.PulseOperationFailed, TimeoutError):
                request(name)
                return wait_until(lambda: self.default(kind) == name, timeout_s=1)
            # While one client connects, PipeWire 0.3.65 tells no other of a new default, not even
            # WirePlumber. A repeated request is ignored, so go back for long enough to count.
            with contextlib.suppress(pulsectl.PulseOperationFailed):
                request(self.default(kind))
            time.sleep(0.3)
            return False

        wait_until(lambda: self.default(kind) in self.sinks() + self.sources())
        wait_until(try_to_set)

    def play(self, samples, sink="room", *options):
        """Play (frames, 2) samples in a loop, and return the player. None is the default sink."""
        path = Path(tempfile.mkstemp(dir=self.home)[1])
        samples.astype(np.float32).tofile(path)
        repeat = ["sh", "-c", 'while cat "$0"; do :; done', path]
        source = self.spawn(repeat, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        device = [f"--device={sink}"] if sink else []
        return self.spawn(["pacat", *_RAW, *device, *options], stdin=source.stdout)

    def load_the_machine(self):
        """Keep every core busy until the desktop closes."""
        for _ in range(os.cpu_count()):
            self.spawn(["sh", "-c", "while :; do :; done"])

    def record(self, source, *options):
        """Start to record, as a call does."""
        return Recorder(self, source, options)

    def delays_ms(self, port="Speakers:monitor", seconds=3):
        """On PipeWire, time noise from the room to a port, four times a second."""
        command = ["pw-jack", sys.executable, "-m", "tests.live.desktop.probe", port, str(seconds)]
        result = subprocess.run(
            command, env=self.env, cwd=ROOT, capture_output=True, timeout=seconds + 60, check=True
        )
        return json.loads(result.stdout)

    def echo_delays_ms(self, seconds=3):
        """Time the echo of a program that plays the microphone into the room again, 6 dB down.

        This needs no JACK, so it works on PulseAudio. There are two figures for each second.
        """
        noise = np.random.default_rng(1).normal(0, 0.1, (RATE, 1))
        self.play(np.tile(noise, 2))
        room = self.record("room.monitor")
        wait_until(lambda: room.all().any())
        windows = room.next(seconds)[:, 0].reshape(-1, RATE // 2)
        likeness = np.fft.irfft(np.abs(np.fft.rfft(windows, RATE)) ** 2)[:, : RATE // 4]
        echoes = likeness[:, 48:] / likeness[:, :1]
        return [(48 + int(echo.argmax())) / 48 if echo.max() > 0.15 else None for echo in echoes]


class Recorder:
    def __init__(self, desktop, source, options):
        counts = [int(o.removeprefix("--channels=")) for o in options if "--channels=" in o]
        (self._channels,) = counts or [2]
        self._path = Path(tempfile.mkstemp(dir=desktop.home)[1])
        with self._path.open("wb") as file:
            command = ["pacat", "--record", *_RAW, f"--device={source}", *options]
            self.process = desktop.spawn(command, stdout=file)

    def all(self):
        """Everything so far, as (frames, channels)."""
        count = self._frames() * self._channels
        return np.fromfile(self._path, np.float32, count).reshape(-1, self._channels)

    def next(self, seconds):
        """Wait for the coming audio, and return it."""
        start = self._frames() + RATE // 4  # After what is still on its way.
        stop = start + round(seconds * RATE)
        wait_until(lambda: self._frames() >= stop)
        return self.all()[start:stop]

    def _frames(self):
        return self._path.stat().st_size // (4 * self._channels)


def tones(*frequencies_hz):
    """One second of tones that loops without a step, each with an amplitude of 0.2."""
    time_s = np.arange(RATE) / RATE
    mono = sum(0.2 * np.sin(2 * np.pi * hz * time_s) for hz in frequencies_hz)
    return np.column_stack([mono, mono])


def gains(samples, frequency_hz):
    """The level of one of `tones` in each window of 0.2 s of the left channel, as a gain.

    It adds the power of three bins, because two devices' clocks can move a tone off its bin.
    """
    size = RATE // 5
    _, _, spectra = signal.stft(samples[:, 0], RATE, nperseg=size, boundary=None, padded=False)
    power = np.sum(np.abs(spectra[frequency_hz // 5 - 1 :][:3]) ** 2, axis=0)
    return 2 * np.sqrt(power / 1.5) / 0.2  # A Hann window spreads a tone's power over 1.5 bins.


def _end(programs):
    while programs:
        with programs.pop() as program:
            program.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                program.wait(3)
            program.kill()


def add_other_microphone(desktop, description="Webcam"):
    """Plug in a microphone that hears only 3000 Hz, while the first hears 30 and 1000 Hz."""
    desktop.add_sink("hall", "Hall")
    desktop.plug("other_mic", description, hears="hall")
    desktop.play(tones(30, 1000))
    desktop.play(tones(3000), "hall")


def own_streams(desktop):
    streams = desktop.pulse.source_output_list(), desktop.pulse.sink_input_list()
    return [
        [s for s in kind if s.proplist.get("application.name") == "streamfilt"] for kind in streams
    ]


def only_on(server):
    """Mark a test that uses the `desktop` fixture to run on one server alone."""
    case = pytest.param(server, marks=pytest.mark.needs(*NEEDS[server]))
    return pytest.mark.parametrize("desktop", [case], indirect=True)


def quick_on(server):
    """Mark a test that uses the `desktop` fixture as slow on every server but one."""
    cases = [
        pytest.param(s, marks=[pytest.mark.needs(*NEEDS[s]), *[pytest.mark.slow] * (s != server)])
        for s in NEEDS
    ]
    return pytest.mark.parametrize("desktop", cases, indirect=True)


def wait_to_hear(recorder, expected):
    """Wait until the tones have the `expected` gains, by frequency, to within 0.01.

    It takes the median over time and tries again, because a loaded machine drops blocks.
    """
    for _ in range(20):
        samples = recorder.next(0.6)
        found = {hz: float(np.median(gains(samples, hz))) for hz in expected}
        if found == pytest.approx(expected, abs=0.01):
            return
    raise AssertionError(f"heard {found}, not {expected}")
