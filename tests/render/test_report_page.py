"""The report's page in Chromium: on a desktop, on a phone and by keyboard, and its size."""

import numpy as np
import pytest
import soundfile

from streamfilt import Config, Highpass
from streamfilt.files.evidence import Evidence, Moment
from streamfilt.files.report import Report
from streamfilt.render.report import Entry, report_html
from tests.support import streamfilt, wait_until

RATE = 16000
HOSTILE = '</script><img src=x onerror="document.title=1"><!-- {{script}} é'
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
needs_chromium = pytest.mark.needs("chromium")

# Sends all that the page plays through an analyser, and counts the sounds that it starts.
LISTEN = """
window.starts = 0;
const start = AudioBufferSourceNode.prototype.start, connect = GainNode.prototype.connect;
AudioBufferSourceNode.prototype.start = function (...when) { starts++; start.apply(this, when); };
GainNode.prototype.connect = function (target) {
  window.ear ??= new AnalyserNode(this.context, { fftSize: 8192, smoothingTimeConstant: 0 });
  connect.call(this, ear);
  return connect.call(this, target);
};
window.heard = () => {
  const levels = new Float32Array(4096);
  window.ear?.getFloatFrequencyData(levels);
  const at = (hz) => levels[Math.round((hz * 8192) / ear.context.sampleRate)];
  return window.ear ? [30, 1000].filter((hz) => at(hz) > -45) : [];
};
"""


@pytest.fixture(scope="module")
def browser():
    from tests.control.service import chromium

    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def small_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    (folder / "card").mkdir()
    time = np.arange(4 * RATE) / RATE
    for name, rumble in {"take-10": 0.3, "take-2": 0.1, "a-long-name-" * 8: 0.2}.items():
        samples = rumble * np.sin(2 * np.pi * 30 * time) + 0.1 * np.sin(2 * np.pi * 1000 * time)
        soundfile.write(folder / f"card/{name}.wav", samples, RATE)
    (folder / "card/zero.wav").touch()
    streamfilt("process", "card", "-o", "out", "--cutoff", 120, "--report", "p.html", cwd=folder)
    return folder / "p.html"


@pytest.fixture
def visit(browser):
    """Opens a page, and afterwards checks that it made no request and had no error."""
    pages, trouble = [], []

    def visit(path, **options):
        pages.append(page := browser.new_page(**options))
        page.set_default_timeout(60_000)
        page.add_init_script(LISTEN)
        page.on("pageerror", trouble.append)
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on(
            "request", lambda r: r.url.startswith(("data:", path.as_uri())) or trouble.append(r)
        )
        page.goto(path.as_uri())
        return page

    yield visit
    for page in pages:
        page.close()
    assert trouble == []


def names(page):
    return [name[5:-4][:7] for name in page.locator("tbody button").all_text_contents()]


def wait_to_hear(page, tones_hz):
    wait_until(lambda: page.evaluate("heard()") == tones_hz)


def entry(number, name=None, **fields):
    config = Config(stages=[Highpass(cutoff_hz=40 + number / 100)])
    name = name or f"card/day-{number // 100}/take-{number}.wav"
    levels = {"rms_in": 0.1, "rms_out": 0.1 / (1 + number / 1000)}
    fields = {"config": config, "version": "1", "input_sample_rate": RATE} | levels | fields
    return Entry(Report(name, f"clean/{name}", RATE, RATE, 1, **fields))


@needs_chromium
def test_the_table_sorts_and_selects_by_keyboard_alone(visit, small_run):
    page = visit(small_run)
    assert names(page) == ["zero", "take-10", "a-long-", "take-2"]
    assert page.locator("#file-name").text_content().endswith("take-10.wav")
    for key in "Tab", "Enter":
        page.keyboard.press(key)
    assert names(page) == ["a-long-", "take-2", "take-10", "zero"]
    page.keyboard.press("Enter")
    assert names(page) == ["zero", "take-10", "take-2", "a-long-"]
    assert page.locator("[aria-sort=descending]").text_content() == "File"

    for key in ["Tab"] * 5 + ["ArrowDown"]:
        page.keyboard.press(key)
    assert page.locator("#file-name").text_content().endswith("take-2.wav")
    assert page.evaluate("Promise.all([...document.images].map((i) => i.decode()))") == [None] * 2
    page.keyboard.press("Home")
    assert page.locator("#messages").text_content() == "is empty"
    assert page.get_by_role("img").count() == 0


@needs_chromium
def test_a_player_switches_between_the_three_signals_without_losing_its_place(visit, small_run):
    page = visit(small_run)
    position = page.get_by_role("slider")
    page.get_by_role("button", name="Play").focus()
    page.keyboard.press("Space")
    wait_to_hear(page, [30, 1000])
    for key in "Tab", "Tab", "ArrowRight":
        page.keyboard.press(key)
    wait_to_hear(page, [1000])
    page.keyboard.press("ArrowRight")
    wait_to_hear(page, [30])
    assert page.evaluate("starts") == 3  # Nothing was started again.

    page.get_by_role("button", name="Pause").click()
    wait_to_hear(page, [])
    position.fill("2.5")
    page.get_by_role("radio", name="After").check()
    assert position.input_value() == "2.5"
    page.get_by_role("button", name="Play").click()
    wait_to_hear(page, [1000])
    page.get_by_role("button", name="take-2").click()
    wait_to_hear(page, [])


@needs_chromium
def test_on_a_phone_everything_fits_and_a_finger_can_play_it(visit, small_run):
    page = visit(small_run, **PHONE)
    page.get_by_role("button", name="a-long-name").tap()
    page.get_by_role("radio", name="Removed").tap()
    page.get_by_role("button", name="Play").tap()
    wait_to_hear(page, [30])
    boxes = "(nodes) => nodes.map((node) => node.getBoundingClientRect().toJSON())"
    everything = page.locator("body :visible").evaluate_all(boxes)
    assert min(box["left"] for box in everything) >= 0
    assert max(box["right"] for box in everything) <= 360
    controls = page.locator(".play, .choice input, th button:visible, .copy").evaluate_all(boxes)
    assert min(box["height"] for box in controls) >= 39


@needs_chromium
def test_names_and_messages_stay_text(visit, tmp_path):
    name = f"{HOSTILE.replace('/', '')}\udcff\n.wav"
    entries = [
        entry(0, f"{HOSTILE}/{name}", warnings=(HOSTILE,), notes=(HOSTILE,), version=HOSTILE)
    ]
    (tmp_path / "p.html").write_bytes(report_html(entries, dry_run=False))
    page = visit(tmp_path / "p.html")
    shown = name.replace("\udcff\n", r"\xff\n")
    assert page.locator("tbody button").text_content() == f"{HOSTILE}/{shown}"
    assert page.locator("#messages li").all_text_contents() == [HOSTILE] * 2
    assert HOSTILE in page.locator("#methods p").text_content()
    assert page.locator("#methods small").text_content() == shown
    assert page.locator("img").count() == 0


@needs_chromium
@pytest.mark.slow
def test_ten_thousand_files_are_drawn_in_parts_but_sorted_and_searched_whole(visit, tmp_path):
    (tmp_path / "p.html").write_bytes(report_html(map(entry, range(10_000)), dry_run=False))
    page = visit(tmp_path / "p.html")
    rows = page.locator("tbody button")
    assert (rows.count(), rows.first.text_content()) == (500, "card/day-99/take-9999.wav")
    page.locator("#more").click()
    assert rows.count() == 1000
    page.locator("th.name button").click()
    assert rows.first.text_content() == "card/day-0/take-0.wav"
    page.locator("#search").fill("TAKE-5000.")
    assert rows.all_text_contents() == ["card/day-50/take-5000.wav"]
    assert page.locator("#methods li").count() == 10_000


@pytest.mark.slow
def test_the_page_stays_under_30_mb_with_the_worst_names_messages_and_sound():
    noise = np.random.default_rng(0)
    sound = [Moment(0, 4, 1, 1, *[noise.bytes(390_000)] * 3)] * 6
    pictures = 10 ** noise.uniform(-6, 0, (2, 96, 900))
    evidence = Evidence(*pictures, noise.uniform(40, 500, (900, 8)), (), sound)
    entries = [
        entry(n, f"{n}{'録' * 900}/{'&' * 250}", warnings=(f"{n}{'<' * 5000}",))
        for n in range(10_000)
    ]
    entries += [entry(n)._replace(evidence=evidence) for n in range(12)]
    page = report_html(entries, dry_run=False)
    assert len(page) < 30_000_000
    assert page.count(b'json" id="file-') == 12
    assert page.count(b'"clips"') >= 8
