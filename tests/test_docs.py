"""Every example in the README and the docs works as written, and every link leads somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from streamfilt import load_config
from streamfilt.cli.main import COMMANDS
from tests.support import ROOT, streamfilt

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
CONFIGS, SHOWN_ONLY = {"toml", "yaml", "json"}, {"console", "text", "ini"}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def examples(page):
    for indent, language, code in FENCE.findall(page.read_text(encoding="utf-8")):
        yield language, re.sub(f"(?m)^{indent}", "", code)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:])],
    ids=lambda page: page.name,
)
@pytest.mark.needs("sox", "ffmpeg")
def test_the_examples_run_in_page_order(page, tmp_path):
    for folder in "samples", "configs", "examples":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def run(*command):
        options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "stdin": subprocess.DEVNULL}
        done = subprocess.run(command, capture_output=True, check=False, **options)
        assert done.returncode == 0, f"{command[-1]}\n{done.stderr.decode()}"

    program = ""  # A Python example may use the names of those before it.
    for language, code in examples(page):
        if language == "sh":
            run("bash", "-euo", "pipefail", "-c", code)
        elif language == "python":
            program += code
        elif language in CONFIGS:
            (config := tmp_path / f"example.{language}").write_text(code, encoding="utf-8")
            load_config(config)
        else:
            assert language in SHOWN_ONLY
    if program:
        run(sys.executable, "-c", program)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {"", *(re.sub(r"[^\w\- ]", "", text).lower().replace(" ", "-") for text in headings)}


@each_page
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in prose(PAGES[0])] == []


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=" ".join)
def test_every_help_has_an_example(command):
    shown = streamfilt(*command, "--help").stdout
    assert re.search(rf"Examples?:\n.*streamfilt {' '.join(command)}", shown, re.DOTALL)
