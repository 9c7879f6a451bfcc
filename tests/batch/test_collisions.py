"""A batch whose outputs would land on each other, or on its inputs, does no work at all."""

import os

import pytest

from streamfilt import Highpass, UsageError, process_batch
from streamfilt.batch import collisions
from tests.batch.folders import contents, names, posix, record

STAGE = Highpass(cutoff_hz=80)


def refusal(inputs, output, **options):
    before = contents(".")
    with pytest.raises(UsageError) as caught:
        process_batch(inputs, output, STAGE, overwrite=True, **options)
    assert contents(".") == before
    return posix(str(caught.value))


def test_two_files_of_one_name_are_refused():
    record("first.wav", "a/x.wav", "b/x.wav")
    message = refusal(["first.wav", "a/x.wav", "b/x.wav"], "out")
    assert "a/x.wav and b/x.wav would both be written to out/x.wav" in message


def test_two_folders_of_one_name_are_refused_only_where_their_files_meet():
    record("a/day/x.wav", "b/day/y.wav")
    assert process_batch(["a/day", "b/day"], "merged", STAGE).filtered == 2
    record("b/day/x.wav")
    assert "out/day/x.wav" in refusal(["a/day", "b/day"], "out")


@pytest.mark.posix
def test_outputs_that_meet_through_a_link_are_refused():
    record("in/a/x.wav", "in/b/x.wav")
    os.makedirs("out/a")
    os.symlink("a", "out/b")
    assert "would both be written" in refusal("in", "out")


def test_names_that_differ_in_case_are_refused_where_the_disk_ignores_case(monkeypatch):
    record("a/take.wav", "b/TAKE.WAV")
    monkeypatch.setattr(collisions, "_ignores_case", lambda _: True)
    assert "would both be written" in refusal(["a/take.wav", "b/TAKE.WAV"], "out")


def test_names_that_differ_in_case_are_both_written_where_the_disk_tells_them_apart():
    record("in/take.wav", "in/TAKE.WAV")
    process_batch("in", "out", STAGE)
    assert names(".") == [f"{top}/{name}" for top in ("in", "out") for name in names("in")]


def test_an_output_that_is_another_input_is_refused():
    record("top/in/x.wav", "top/in/in/x.wav")
    message = refusal("top/in", "top")
    assert "the output of top/in/in/x.wav would replace the input top/in/x.wav" in message


@pytest.mark.posix
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_output_that_is_another_input_under_a_second_name_is_refused(link):
    record("in/a.wav", "in/b.wav")
    os.mkdir("out")
    link(os.path.abspath("in/b.wav"), "out/a.wav")
    assert "would replace the input in/b.wav" in refusal("in", "out")


@pytest.mark.posix
@pytest.mark.parametrize("output", ["in", "./in/", "link"])
def test_the_input_folder_is_refused_as_the_output(output):
    record("in/a.wav")
    os.symlink("in", "link")
    assert "--in-place" in refusal("in", output)


@pytest.mark.posix
@pytest.mark.parametrize("again", ["in/a.wav", "./in", "link.wav"])
def test_no_file_is_filtered_twice_in_place(again):
    record("in/a.wav")
    os.symlink("in/a.wav", "link.wav")
    assert "are the same file" in refusal(["in", again], None, in_place=True)
