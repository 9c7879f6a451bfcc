"""What tests of every part share: the project's folders, and running the real command."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "streamfilt"]


def streamfilt(*arguments, **options):
    """Run the command to its end; output is captured, as text unless `text=False`."""
    options = {"capture_output": True, "text": True, "timeout": 120} | options
    return subprocess.run([*COMMAND, *map(str, arguments)], check=False, **options)
