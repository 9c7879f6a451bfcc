"""`streamfilt live`: filter an input device to an output device until told to stop."""

import os
import signal
import sys
from contextlib import ExitStack, suppress
from importlib import import_module
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

import click

from streamfilt.cli.filter_flags import FilterFlags, filter_options
from streamfilt.live import Event

if TYPE_CHECKING:
    from collections.abc import Callable


class _Terminated(BaseException):
    """Raised on SIGTERM, or when the terminal closes. The exit code is 0."""


@click.command("live")
@filter_options
@click.option(
    "-i",
    "--input",
    "source",
    metavar="DEVICE|FILE",
    help="Index or part of a name; or an audio file to loop. Default: the system's input.",
)
@click.option(
    "-o",
    "--output",
    metavar="DEVICE|none",
    help="Index or part of a name; none plays nowhere. Default: the system's output, or none with "
    "--virtual-mic.",
)
@click.option(
    "--virtual-mic",
    is_flag=True,
    default=None,
    help="Offer the result as a microphone for calls, OBS and browsers. Linux desktops only.",
)
@click.option(
    "--virtual-speaker",
    is_flag=True,
    default=None,
    help="Filter all that the desktop plays, instead of a microphone. Linux desktops only.",
)
@click.option("--input-channels", metavar="N[,N]", help="Which inputs to use, such as 2 or 3,4.")
@click.option("--rate", "sample_rate", metavar="HZ", help="Default: the device's own.")
@click.option("--channels", metavar="N", help="Default: 2, or 1 from a mono input.")
@click.option("--block-size", metavar="N", help="Frames in a block. Default: the device's own.")
@click.option("--latency", metavar="TIME", help="low (default), high, or a time such as 20ms.")
@click.option(
    "--resample",
    metavar="WHEN",
    help="auto (default) resamples unless input and output share a clock; or always, never.",
)
@click.option("--record", metavar="FILE", help="Also write the filtered audio to a WAV file.")
@click.option("--overwrite", is_flag=True, help="Let --record replace a file.")
@click.option("--control", metavar="[HOST:]PORT", help="Serve the control panel and its API.")
def command(
    filter_flags: FilterFlags, source: str | None, control: str | None, **options: Any
) -> None:
    """Filter live audio, from device to device.

    Saving the config changes the filter while it plays, and a device that vanishes is picked up
    again when it returns. "auto" and --dehum start gently, and learn from the first speech. The
    commands status, set, save and panel reach the run. Ctrl-C stops.

    \b
    Examples:
      streamfilt live --preset voice --virtual-mic
      streamfilt live --cutoff 80 --input USB --output Headphones
      streamfilt live --config voice.toml --output none --record take.wav
      streamfilt live --cutoff 80 --input samples/voice.wav --output none --control 8080
    """
    filter_flags.require()
    options["input_file" if source and _is_file(source) else "input"] = source
    with suppress(_Terminated):
        _run(filter_flags, control, options)


def _is_file(source: str) -> bool:
    from streamfilt.formats.registry import AUDIO_SUFFIXES, FFMPEG_SUFFIXES

    if os.path.splitext(source)[1].lower() in AUDIO_SUFFIXES | FFMPEG_SUFFIXES:
        return True
    return os.path.isfile(source) and not source.isdecimal()


def _run(filter_flags: FilterFlags, control: str | None, options: dict[str, Any]) -> None:
    signals = _Signals()
    from streamfilt.cli.live.display import follow, print_events, print_events_during
    from streamfilt.control import ControlServer
    from streamfilt.live import LiveFilter

    # Only this thread prints, so a paused terminal blocks nothing else.
    events: SimpleQueue[Event] = SimpleQueue()
    with ExitStack() as stack:
        stack.callback(print_events, events)
        live = LiveFilter(filter_flags.load(), on_event=events.put, **options)
        if control is None and live.config.live.control is not None:
            control = str(live.config.live.control)
        server = stack.enter_context(ControlServer(control))
        path = filter_flags.path
        watched = path if path and os.path.isfile(path) else None  # A pipe can be read only once.
        if watched or control:
            import_module("scipy.signal")  # Otherwise the first change of family is slow.
        stack.callback(print_events_during, live.stop, events)  # A slow disk can delay the stop.
        live.start()
        if watched:
            signals.reload = live.watch(watched, filter_flags.load)
        server.serve(live)
        if control:
            events.put(Event("info", f"panel: {server.panel_url}"))
        for warning in server.warnings:
            events.put(Event("warning", warning))
        follow(live, events)


class _Signals:
    """Ctrl-C and SIGTERM end the run, once; SIGHUP calls `reload`."""

    def __init__(self) -> None:
        self.reload: Callable[[], None] = lambda: None
        self._in_terminal = sys.stderr.isatty()
        self._ending = False
        signal.signal(signal.SIGINT, lambda *_: self._end(KeyboardInterrupt))
        signal.signal(signal.SIGTERM, lambda *_: self._end(_Terminated))
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: self._hang_up())

    def _end(self, how: type[BaseException]) -> None:
        if not self._ending:  # A second Ctrl-C must not cut the recording's end short.
            self._ending = True
            raise how

    def _hang_up(self) -> None:
        # SIGHUP also means that the terminal was closed. The microphone must not stay open then.
        if self._in_terminal and not sys.stderr.isatty():
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
            self._end(_Terminated)
        self.reload()
