"""The `streamfilt` command: finds a subcommand, and turns errors into messages and exit codes."""

import gc
import io
import os
import sys
from importlib import import_module
from typing import NoReturn

import click

from streamfilt import __version__
from streamfilt.cli.messages import error, print_data, say, show_debug_log
from streamfilt.errors import ConfigError, StreamfiltError

COMMANDS = (
    "process",
    "run",
    "live",
    "analyze",
    "design",
    "presets",
    "devices",
    "check",
    "schema",
    "status",
    "set",
    "save",
    "panel",
    "service",
)
INTERRUPTED = 130


def _set_debug(context: click.Context, _option: click.Parameter, value: bool) -> None:
    if value:
        context.ensure_object(dict)["debug"] = True
        show_debug_log()


_DEBUG = click.Option(
    ["--debug"],
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_set_debug,
    help="Show the traceback of an error, and what the audio process prints.",
)


class _LazyGroup(click.Group):
    """Imports `streamfilt.cli.NAME` only when its command is wanted."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"streamfilt.cli.{cmd_name}").command
        if _DEBUG not in command.params:
            command.params.append(_DEBUG)
        return command


def _show_version(context: click.Context, _option: click.Parameter, value: bool) -> None:
    if value:
        from streamfilt.engine import backend_description

        print_data(f"streamfilt {__version__}, {backend_description()}")
        context.exit()


@click.group(
    cls=_LazyGroup, params=[_DEBUG], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and the back end in use.",
)
def cli() -> None:
    """Take rumble out of audio files, pipes and live devices.

    \b
    Examples:
      streamfilt process in.wav -o out.wav --cutoff 80
      streamfilt live --preset voice --virtual-mic
    """
    if not gc.isenabled():  # `main` paused it, and the command has been imported by now.
        gc.freeze()
        gc.enable()


def run(arguments: list[str]) -> int:
    """Run one command line and return its exit code."""
    flags: dict[str, bool] = {}
    try:
        with cli.make_context("streamfilt", arguments or ["--help"], obj=flags) as context:
            cli.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        return done.exit_code
    except (KeyboardInterrupt, click.Abort):
        return INTERRUPTED
    except BrokenPipeError:
        return 0  # The reader closed the pipe, as `head` does.
    except Exception as problem:
        if flags.get("debug"):
            raise
        return _report(problem)
    return 0


def _report(problem: Exception) -> int:
    if isinstance(problem, click.ClickException):
        error(problem.format_message())
        if isinstance(problem, click.UsageError) and problem.ctx:
            say(f"See '{problem.ctx.command_path} --help'.")
        return problem.exit_code
    if isinstance(problem, StreamfiltError):
        # A config error has one line for each mistake.
        for line in str(problem).split("\n") if isinstance(problem, ConfigError) else [problem]:
            error(str(line))
        return problem.exit_code
    if isinstance(problem, OSError):
        error(str(problem))
    else:
        error(f"unexpected {type(problem).__name__}: {problem}; add --debug for the traceback")
    return 1


def _replace_closed_streams() -> None:
    """Reopen closed standard streams, so that an audio file cannot get their descriptors."""
    # Standard output stays unwritable: data sent there must fail, not vanish.
    for name, access, mode in (
        ("stdin", os.O_RDONLY, "r"),
        ("stdout", os.O_RDONLY, "w"),
        ("stderr", os.O_WRONLY, "w"),
    ):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(os.open(os.devnull, access), mode))


def _accept_any_text() -> None:
    """Let a name in any script be printed, whatever the locale or the Windows code page."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            # Redirected output on Windows has a legacy code page, unless the user chose another.
            is_legacy = sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ
            stream.reconfigure(encoding="utf-8" if is_legacy else None, errors="backslashreplace")


def _drop_unwritable_output() -> None:
    """Discard output that cannot be written, or the flush at exit would give exit code 120."""
    for stream in sys.stdout, sys.stderr:
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main() -> NoReturn:
    _replace_closed_streams()
    _accept_any_text()
    # Nothing here multiplies large matrices, and OpenBLAS's threads spin on every core at import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # Imports make many objects, and almost no garbage.
    code = run(sys.argv[1:])
    _drop_unwritable_output()
    gc.freeze()  # Avoids a full garbage collection at exit.
    sys.exit(code)
