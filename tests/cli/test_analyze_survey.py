"""`streamfilt analyze` on a card of many files: the table, the CSV and the progress bar."""

import csv
import json
import os
import re
import shutil
import subprocess
import threading
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
import soundfile

from streamfilt.cli.analyze import survey
from streamfilt.cli.analyze.spreadsheet import as_csv
from tests.analysis.signals import RATE, hum, mix, rumble, voice, with_events
from tests.support import streamfilt

FORMULAS = ["=1+1.wav", "+1.wav", "-1.wav", "@SUM(1).wav"]
ACCENTS = "é 鳥;=1+1,a.wav"


@pytest.fixture(scope="module")
def recorded_card(tmp_path_factory):
    folder, speech = tmp_path_factory.mktemp("card"), voice(130, 6)[0]
    for name, samples in {
        "a hum.wav": mix(speech, hum(60, [1, 3], 6), -20) + 0.01,
        "b events.wav": with_events(voice(130, seed=130)[0]),
        "c rumble.wav": np.transpose([mix(speech, rumble(70, 6), -10), speech]),
        **dict.fromkeys([*FORMULAS, ACCENTS], speech[: RATE // 10]),
    }.items():
        soundfile.write(folder / name, samples, RATE)
    (folder / "d cut.wav").write_bytes((folder / "a hum.wav").read_bytes()[:-20_000])
    (folder / "=broken.wav").write_bytes(b"RIFF, but no more")
    return folder


@pytest.fixture(autouse=True)
def _on_the_card(recorded_card, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(recorded_card, tmp_path / "card"))


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_many_files_give_a_row_each_and_totals():
    result = streamfilt("analyze", ".")
    table, totals, joint = result.stdout.split("\n\n")
    heading, *lines = table.splitlines()
    assert heading.split() == [
        "Length",
        "RMS",
        "dB",
        "Rumble",
        "DC",
        "Hum",
        "Wind",
        "Bursts",
        "Cutoff",
        "File",
    ]
    rows = {line[heading.index("File") + 2 :]: " ".join(line.split()) for line in lines}
    assert list(rows)[4:8] == ["a hum.wav", "b events.wav", "c rumble.wav", "d cut.wav (damaged)"]
    assert re.match(r"0:06 -25.\d -\d\d.\d \+0.0100 60 Hz - - \d\d Hz", rows["a hum.wav"])
    assert re.search(r" - [12]\d% 1 \d\d Hz", rows["b events.wav"])
    assert " ? " in rows["c rumble.wav"]
    assert totals.startswith("Total: 9 files, 0:29; 2 with hum, 6 where hum could not be measured")
    bursts = sum(
        int(line[: heading.index("Bursts") + 6].split()[-1].replace("-", "0")) for line in lines
    )
    assert totals.endswith(f"({bursts} in all), 1 damaged. 1 more file could not be read.")
    assert (joint.splitlines()[0], result.returncode) == ("For all 9 files", 1)


def test_the_csv_has_a_row_for_each_file_with_the_names_and_values_of_the_json():
    result = streamfilt("analyze", ".", "--json", "--csv", "../survey.csv")
    lines, rows = [*map(json.loads, result.stdout.splitlines())], rows_of("../survey.csv")
    assert [os.path.basename(row["source"]) for row in rows] == sorted(os.listdir())
    assert set(rows[0]) == {key for line in lines for key in line}
    for line, row in zip(lines, rows, strict=True):
        for key, value in line.items():
            if not isinstance(value, list):
                assert row[key] == (value if isinstance(value, str) else json.dumps(value)).replace(
                    "null", ""
                )
    humming, events, _, cut = rows[5:9]
    assert re.fullmatch(
        r"highpass \d\d Hz \| notch 60.\d+ Hz \| notch 180.\d+ Hz", humming["stages"]
    )
    assert re.fullmatch(r"burst 0:0[12].\d\d \| wind 0:0[56].\d\d", events["events"])
    assert (cut["damaged"], "truncated" in cut["warnings"]) == ("true", True)


def test_no_cell_starts_a_formula_and_each_name_still_leads_to_its_file():
    streamfilt("analyze", "--csv", "../survey.csv", "--", *FORMULAS, ACCENTS, "=broken.wav")
    rows = rows_of("../survey.csv")
    assert Path("../survey.csv").read_bytes().startswith(b"\xef\xbb\xbfsource,")
    assert [Path(row["source"]) for row in rows] == [
        *map(Path, [*FORMULAS, ACCENTS, "=broken.wav"])
    ]
    assert not [
        row[key] for row in rows for key in ("source", "error") if row[key][:1] in [*"=+-@"]
    ]


@pytest.mark.parametrize(
    ("row", "cell"),
    [
        ({"source": "a\udcff\n\t.wav"}, "a\\xff\\n\\t.wav"),
        ({"source": "9.41\u202fAM.wav"}, "9.41\u202fAM.wav"),
        ({"source": " \uff1d1.wav"}, f".{os.sep} \uff1d1.wav"),
        ({"warnings": ["=1+1 is a bad tag"]}, "'=1+1 is a bad tag"),
        ({"warnings": ["x" * 40_000]}, "x" * 32_000 + "..."),
    ],
    ids=["unprintable", "narrow space", "wide equals sign", "warning", "too long for Excel"],
)
def test_any_text_fits_in_a_cell(row, cell):
    (found,) = csv.DictReader(as_csv([row]).decode("utf-8-sig").splitlines())
    assert [text for text in found.values() if text] == [cell]


@pytest.mark.slow
@pytest.mark.needs("soffice")
def test_libreoffice_reads_names_as_text_and_figures_as_numbers(tmp_path):
    names = [*FORMULAS, ACCENTS]
    streamfilt("analyze", "--csv", "survey.csv", "--", *names)
    with open("survey.csv", "a", encoding="utf-8") as file:
        file.write("=1+1\n")  # This shows that formulas are evaluated.
    # What the import dialog proposes: comma, semicolon and tab, and UTF-8 after the mark.
    options = ["--headless", "--infilter=CSV:44/59/9,34,76", "--convert-to", "fods"]
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    subprocess.run(["soffice", profile, *options, "survey.csv"], check=True, capture_output=True)

    def cell(element):
        keys = {key.split("}")[1]: value for key, value in element.attrib.items()}
        return "formula" if "formula" in keys else keys["value-type"], element.findtext("{*}p")

    heading, *rows, control = ET.parse("survey.fods").iterfind(".//{*}table-row")
    assert (cell(heading[0]), cell(control[0])) == (("string", "source"), ("formula", "2"))
    for name, row in zip(names, rows, strict=True):
        assert cell(row[0]) == ("string", name if name == ACCENTS else f"./{name}")
        assert [cell(element)[0] for element in row[1:7]] == ["float"] * 6


def test_a_csv_is_replaced_only_with_overwrite_and_never_a_recording():
    Path("survey.csv").write_text("My notes.")
    refused = streamfilt("analyze", "a hum.wav", "--csv", "survey.csv")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert Path("survey.csv").read_text() == "My notes."
    mistake = streamfilt("analyze", "--overwrite", "--csv", "a hum.wav", "b events.wav")
    assert (mistake.returncode, "ends in .csv" in mistake.stderr) == (2, True)
    streamfilt("analyze", "a hum.wav", "--csv", "survey.csv", "--overwrite")
    assert [row["hum_hz"] for row in rows_of("survey.csv")] == ["60"]


def test_files_are_analysed_side_by_side_and_reported_in_order(monkeypatch):
    analyze_track, last_is_done = survey.analyze_track, threading.Event()

    def first_waits_for_last(audio, name, **options):
        assert name != FORMULAS[0] or last_is_done.wait(30)
        findings = analyze_track(audio, name, **options)
        if name == FORMULAS[-1]:
            last_is_done.set()
        return findings

    monkeypatch.setattr(survey, "usable_cores", lambda: 2)
    monkeypatch.setattr(survey, "analyze_track", first_waits_for_last)
    lines = streamfilt("analyze", "--json", "--", *FORMULAS).stdout.splitlines()
    assert [json.loads(line)["source"] for line in lines] == FORMULAS


def test_the_progress_bar_moves_while_a_file_is_read(monkeypatch):
    analyze_track, shown, seen = survey.analyze_track, [], threading.Event()

    def show(_bar, done_bytes, total_bytes, label):
        shown.append((done_bytes / total_bytes, label))
        if done_bytes:
            seen.set()

    def wait_for_the_bar(*arguments, **options):
        findings = analyze_track(*arguments, **options)
        seen.wait(30)
        return findings

    monkeypatch.setattr("streamfilt.cli.printing.ProgressBar.show", show)
    monkeypatch.setattr(survey, "analyze_track", wait_for_the_bar)
    streamfilt("analyze", "b events.wav")
    assert (1, "0 of 1 files") in shown
