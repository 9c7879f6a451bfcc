"""Whatever happens between runs, no audio is lost and none is filtered twice."""

import os
import random
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from tests.batch.folders import (
    add_a_tag,
    append_audio,
    edit_keeping_times,
    highpassed,
    names,
    new_take,
    reports_of,
    samples,
    write_pipeline,
)
from tests.batch.kill_points import run_until

CUTOFFS_HZ = (60, 120, 240)
PREVIEW_HZ = 480


def holds(result, original, cutoffs_hz):
    """Whether `result` begins with all of `original`, filtered exactly once."""
    return len(result) >= len(original) and any(
        np.abs(result[: len(original)] - highpassed(original, hz)).max() < 0.5001 / 2**15
        for hz in cutoffs_hz
    )


class Project:
    """A card, its archive and the archive's previews, and a folder that is filtered in place."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.numbers = count(1000 * seed)
        self.keep_times = seed % 2 == 1
        self.archived = []  # Everything that was on the card during a finished run.
        self.originals = {}  # Of the files in place, until their first run.
        self.finished = {}  # What each file in place must hold from then on.
        self.was_killed = self.has_lost_a_claim = False
        os.mkdir("project")
        os.chdir("project")
        self.new_settings()
        self.new_card()
        self.new_field_recording()

    def pick(self, folder):
        return f"{folder}/{self.random.choice([n for n in names(folder) if n[0] != '.'])}"

    def change(self, action):
        action(self.pick("card"))
        if self.finished:
            action(path := self.random.choice(sorted(self.finished)))
            self.finished[path] = samples(path)

    def new_card(self):
        for name in self.random.sample("abc", 2):
            new_take(f"card/{name}.wav", next(self.numbers), self.random.choice([1500, 2000]))
            os.utime(f"card/{name}.wav", (1e9, 1e9))  # The recorder has no clock.

    def new_field_recording(self):
        path = f"field/{(number := next(self.numbers))}.wav"
        self.originals[path] = new_take(path, number)

    def edit(self):
        self.change(edit_keeping_times)

    def append(self):
        self.change(append_audio)

    def retag(self):
        self.change(add_a_tag)

    def copy(self):
        copy = self.random.choice([shutil.copy, shutil.copy2])
        self.has_lost_a_claim |= self.was_killed and copy is shutil.copy
        os.chdir(shutil.copytree(".", f"../{next(self.numbers)}", copy_function=copy))

    def move(self):
        os.rename(self.pick("card"), f"card/{self.random.choice('abc')}.new")
        for path in Path("card").glob("*.new"):
            path.replace(path.with_suffix(".wav"))
        if self.finished:
            old, new = self.random.choice(sorted(self.finished)), f"field/{next(self.numbers)}.wav"
            os.rename(old, new)
            self.finished[new] = self.finished.pop(old)

    def new_settings(self):
        jobs = (
            {"from": "card", "to": "archive"},
            {"from": "archive", "to": "previews", "stages": [{"cutoff_hz": PREVIEW_HZ}]},
            {"from": "field", "in_place": True},
        )
        write_pipeline(
            *(job | {"keep_times": self.keep_times} for job in jobs),
            cutoff_hz=self.random.choice(CUTOFFS_HZ),
        )

    def kill(self):
        point = self.random.randrange(1, 45)
        if not hasattr(os, "fork"):
            return
        if not (child := os.fork()):
            with suppress(BaseException):
                run_until(point)
            os._exit(0)
        self.was_killed |= os.waitpid(child, 0)[1] != 0

    def run(self):
        failures = [report for report in reports_of() if report.error]
        # After a kill, only its time marks an output as ours. Without that, it is left alone.
        if self.has_lost_a_claim:
            for report in failures:
                if "move it away to have it written" in report.error:
                    os.remove(report.target)
            failures = [report for report in reports_of() if report.error]
        self.was_killed = self.has_lost_a_claim = False
        errors = [report.error for report in failures]
        assert [text for text in errors if "added to or edited" not in text] == []
        self.archived += [samples(f"card/{name}") for name in names("card")]
        archive = {name: samples(f"archive/{name}") for name in names("archive")}
        for take in self.archived:
            assert any(holds(result, take, CUTOFFS_HZ) for result in archive.values())
        for name, result in archive.items():
            assert holds(samples(f"previews/{name}"), result, [PREVIEW_HZ])
        for path, expected in self.finished.items():
            np.testing.assert_array_equal(samples(path), expected)
        while self.originals:
            path, original = self.originals.popitem()
            assert holds(samples(path), original, CUTOFFS_HZ)
            self.finished[path] = samples(path)
        assert [r.source for r in reports_of() if not (r.skipped or r.error)] == []


MOVES = ("new_card", "new_field_recording", "edit", "append", "retag", "copy", "move")
MOVES += ("new_settings", "kill", "kill", "run", "run")


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 21))]
)
def test_random_moves_lose_no_audio_and_filter_none_twice(seed):
    project = Project(seed)
    for move in [*project.random.choices(MOVES, k=30), "run"]:
        print(move)
        getattr(project, move)()
