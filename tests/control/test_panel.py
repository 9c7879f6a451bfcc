"""The panel in Chromium, against the real command on the virtual sound card."""

import re
import shutil
import signal
from typing import get_args

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy import signal as scipy_signal

from streamfilt import AdaptiveHighpass, Lowpass, Notch, Sections, load_config
from streamfilt.config import load_preset
from streamfilt.config.family_rules import Family
from streamfilt.config.stages import STAGE_TYPES
from streamfilt.design.families import DEFAULT_FLOOR_DB, DEFAULT_RIPPLE_DB
from tests.control.panel_actions import (
    button,
    enter,
    field,
    handle_centre,
    heard_db,
    settled_cutoff,
    strip,
    tone,
    touch_drag,
    wait_to_hear,
)
from tests.control.service import (
    ON_FILE,
    ON_RIG,
    TWO_CLOCKS,
    VOICE,
    chromium,
    looping,
    private_env,
    reporting,
    running,
    serving,
)
from tests.live.desktop.rig import NEEDS as DESKTOP_NEEDS
from tests.live.desktop.rig import Desktop
from tests.live.rig import NEEDS, JackRig
from tests.support import wait_until

pytestmark = pytest.mark.needs("chromium", *NEEDS)
expect.set_options(timeout=30_000)

TYPES = [kind for kind in STAGE_TYPES if kind != "sections"]  # That one needs coefficients.
PHONE = {"viewport": {"width": 390, "height": 740}, "has_touch": True, "is_mobile": True}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def rig():
    with JackRig() as rig:
        yield rig


@pytest.fixture(scope="module")
def _on_rig(rig):
    with running("--cutoff", 80, *ON_RIG, env=rig.env) as api:
        rig.wait_for_stream()
        yield api


@pytest.fixture
def service(_on_rig):
    _on_rig.use({"cutoff_hz": 80})
    return _on_rig


@pytest.fixture
def visit(browser):
    """Opens a page. Its test fails on a script error, a breach of policy or a foreign request."""
    pages, faults = [], []

    def visit(url, **options):
        page = browser.new_page(**options)
        home = url.partition("#")[0]
        page.on("pageerror", faults.append)
        page.on("console", lambda note: "Security Policy" in note.text and faults.append(note.text))
        page.on("request", lambda sent: home in sent.url or faults.append(sent.url))
        pages.append(page)
        page.goto(url)
        return page

    yield visit
    for page in pages:
        page.context.close()
    assert faults == []


@pytest.fixture
def page(visit, service):
    page = visit(service.link)
    expect(page.get_by_role("status")).to_have_text("Running")
    return page


def test_dragging_the_handle_changes_the_audio(page, service, rig):
    wait_to_hear(rig, 80)
    x, y = handle_centre(page)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 150, y + 40, steps=12)
    page.mouse.up()
    cutoff_hz = settled_cutoff(page, service)
    assert cutoff_hz > 200
    assert handle_centre(page)[0] == pytest.approx(x + 150, abs=2)
    wait_to_hear(rig, cutoff_hz)
    expect(field(page, "Cutoff")).to_have_value(f"{cutoff_hz:g}")


def test_an_event_that_overtakes_the_answer_to_its_change_is_shown(page):
    script = """async () => {
      const { receive, record } = await import("./panel/changes.js?a-second-copy");
      const shown = [];
      const show = (event) => shown.push(event.etag);
      const [a, b, c] = ["a", "b", "c"].map((etag) => ({ etag }));
      receive(a, show);
      record({ before: a, after: b });
      receive(c, show);
      record({ before: b, after: c });
      return shown;
    }"""
    assert page.evaluate(script) == ["a", "c"]


@pytest.mark.slow
def test_the_keyboard_moves_the_handle_by_semitones_and_octaves(page, service):
    for key, hz in [
        ("ArrowRight", 84.8),
        ("PageUp", 170),
        ("Shift+ArrowDown", 169),
        ("End", 23500),
    ]:
        page.get_by_role("slider", name="Stage 1 cutoff").press(key)
        assert settled_cutoff(page, service) == hz


@pytest.mark.slow
def test_on_a_phone_a_finger_moves_the_handle_and_nothing_overflows(visit, service):
    page = visit(service.link, **PHONE)
    x, y = handle_centre(page)
    touch_drag(page, x, y, 50)
    wait_until(lambda: service.stage()["cutoff_hz"] > 250)
    assert page.evaluate("document.documentElement.scrollWidth") == 390


@pytest.mark.slow
def test_every_type_family_and_order_can_be_chosen(page, service):
    def choose(label, value):
        field(page, label).select_option(str(value))
        wait_until(lambda: service.stage().get(label.lower()) == value)

    choose("Order", 32)
    choose("Order", 6)
    for family in get_args(Family):
        choose("Family", family)
    choose("Family", "elliptic")
    expect(field(page, "Ripple")).to_have_attribute("placeholder", f"{DEFAULT_RIPPLE_DB:g}")
    expect(field(page, "Floor")).to_have_attribute("placeholder", f"{DEFAULT_FLOOR_DB:g}")
    for kind in TYPES:
        choose("Type", kind)
        handles = {"adaptive": 2, "bandpass": 2, "bandstop": 2, "gain": 0}.get(kind, 1)
        expect(page.get_by_role("slider")).to_have_count(handles)


@pytest.mark.slow
def test_stages_are_added_bypassed_and_removed(page, service, rig):
    strip(page).get_by_role("button", name="Bypass").click()
    wait_until(lambda: abs(heard_db(rig)) < 0.001)
    expect(strip(page).get_by_role("button", name="Bypass", pressed=True)).to_be_visible()
    for kind in TYPES:
        page.get_by_role("button", name=f"Add {kind}").click()
    expect(strip(page, len(TYPES) + 1)).to_be_visible()
    strip(page).get_by_role("button", name="Remove").dblclick()
    expect(strip(page, len(TYPES) + 1)).to_be_hidden()
    assert [stage["type"] for stage in service.config()["stages"]] == TYPES


@pytest.mark.slow
def test_adding_and_removing_keep_a_change_that_the_page_has_not_seen(page, service):
    def change_first(route):
        service.post("/api/stages", json={"type": "gain", "gain_db": -1})
        route.continue_()

    page.route("**/api/stages/1", change_first)
    strip(page).get_by_role("button", name="Remove").click()
    expect(page.get_by_text("changed elsewhere")).to_be_visible()
    page.route("**/api/stages", change_first)
    page.get_by_role("button", name="Add notch").click()
    expect(strip(page, 4)).to_be_visible()
    kinds = [stage["type"] for stage in service.config()["stages"]]
    assert kinds == ["highpass", "gain", "gain", "notch"]


@pytest.mark.slow
def test_a_change_made_elsewhere_shows_but_keeps_what_is_being_typed(page, service):
    field(page, "Channels").fill("2")
    service.patch("/api/stages/1", json={"cutoff_hz": 1500, "slope_db_per_octave": 36})
    expect(field(page, "Cutoff")).to_have_value("1500")
    expect(field(page, "Order")).to_have_value("6")
    expect(page.get_by_role("slider")).to_have_attribute("aria-valuetext", "1.5 kHz")
    field(page, "Channels").press("Enter")
    wait_until(lambda: service.stage().get("channels") == [2])
    assert [curve["channels"] for curve in service.get("/api/response").json()["curves"]] == [
        [1],
        [2],
    ]


@pytest.mark.slow
def test_a_refused_value_shows_its_reason_beside_the_field_until_it_is_corrected(page, service):
    cutoff = field(page, "Cutoff")
    enter(cutoff, "30k")
    expect(cutoff).to_have_accessible_description(re.compile("30000.*below 24000"))
    expect(strip(page).get_by_text("below 24000")).to_be_visible()
    assert service.stage()["cutoff_hz"] == 80
    enter(cutoff, "0.3 kHz")
    expect(cutoff).to_have_value("300")
    expect(page.get_by_text("below 24000")).to_be_hidden()


@pytest.mark.slow
def test_a_specification_shows_its_order_and_choosing_another_keeps_the_corner(page, service):
    limits = {"passband_loss_db": 0.5, "stopband_attenuation_db": 30}
    service.use({"passband_hz": 120, "stopband_hz": 50, **limits})
    [designed] = service.get("/api/response").json()["stages"]
    expect(page.get_by_role("slider")).to_have_count(2)
    expect(field(page, "Order")).to_have_value(
        str(scipy_signal.buttord(120, 50, 0.5, 30, fs=48000)[0])
    )
    field(page, "Order").select_option("2")
    expect(field(page, "Cutoff")).to_be_visible()
    assert service.stage()["cutoff_hz"] == designed["cutoff_hz"]


@pytest.mark.slow
def test_learn_shows_and_applies_its_findings_and_undo_takes_them_back(visit, api, live):
    before = live.config
    page = visit(api.link)
    expect(button(page, "Hear what is removed")).to_be_disabled()  # There is no output.
    button(page, "Learn").click()
    expect(page.get_by_role("progressbar", name="Listening")).to_be_visible()
    expect(page.get_by_text(re.compile(r"Lowest pitch \d+ Hz, 50 Hz hum"))).to_be_visible()
    assert [stage.type for stage in live.config.stages[:2]] == ["highpass", "notch"]
    expect(field(page, "Cutoff")).to_have_value(f"{live.config.stages[0].cutoff_hz:g}")
    expect(strip(page, 2)).to_be_visible()
    button(page, "Undo").click()
    expect(page.get_by_text("Lowest pitch")).to_be_hidden()
    assert live.config == before


@pytest.mark.slow
def test_learn_says_when_it_heard_no_voice(page, service):
    button(page, "Learn").click()
    expect(page.get_by_text("No clear voice, no hum. The filter is unchanged.")).to_be_visible()
    expect(button(page, "Undo")).to_be_disabled()
    assert service.stage()["cutoff_hz"] == 80


@pytest.mark.slow
def test_a_preset_changes_the_audio_and_undo_never_discards_a_later_change(page, service, rig):
    button(page, "Presets").click()
    page.get_by_role("menuitem", name="subwoofer").first.click()
    expect(page.get_by_text("Last change: the preset subwoofer")).to_be_visible()
    assert service.config()["stages"] == load_preset("subwoofer").to_data()["stages"]
    service.patch("/api/stages/2", json={"enabled": False})
    expect(button(page, "Undo")).to_be_disabled()
    expect(page.get_by_text("No undo: the filter was changed elsewhere")).to_be_visible()
    wait_to_hear(rig, 25)
    service.patch("/api/stages/2", json={"enabled": True})
    button(page, "Undo").click()
    wait_to_hear(rig, 80)


@pytest.mark.slow
def test_the_switch_plays_what_is_removed_and_follows_the_cutoff(page, rig):
    switch = button(page, "Hear what is removed")
    switch.click()
    try:
        expect(switch).to_have_attribute("aria-pressed", "true")
        wait_to_hear(rig, 80, removed=True)
        enter(field(page, "Cutoff"), "60")
        wait_to_hear(rig, 60, removed=True)
    finally:
        switch.click()
    wait_to_hear(rig, 60)


@pytest.mark.slow
def test_it_shows_both_rates_the_drift_and_an_unknown_latency(visit, api, live):
    page = visit(api.link)
    expect(page.locator("#stream")).to_have_text("48 kHz mono")
    expect(page.get_by_text("Drift")).to_be_hidden()
    with reporting(live, **TWO_CLOCKS):
        expect(page.locator("#stream")).to_have_text("44.1 kHz → 48 kHz mono")
        expect(page.get_by_text("\N{MINUS SIGN}123.4 ppm")).to_be_visible()
        expect(page.locator("#latency")).to_have_text("unknown")


@pytest.mark.slow
def test_the_download_is_a_config_file(page, tmp_path):
    with page.expect_download() as download:
        page.get_by_role("button", name="Download config").click()
    path = tmp_path / download.value.suggested_filename
    download.value.save_as(path)
    assert load_config(path).stages[0].cutoff_hz == 80


@pytest.mark.slow
def test_meters_and_spectra_follow_the_audio_and_a_clip_stays_lit(page, service, rig):
    service.use({"type": "gain", "gain_db": 12})
    expect(field(page, "Gain")).to_be_visible()
    picture = "document.querySelector('canvas').toDataURL()"
    in_silence = page.evaluate(picture)
    rig.start(tone(seconds=30))
    for name, dbfs in ("Input channel 2", "-6"), ("Output channel 1", "0"):
        expect(page.get_by_role("meter", name=name)).to_have_attribute("aria-valuenow", dbfs)
    wait_until(lambda: page.evaluate(picture) != in_silence)
    page.locator("#output-meter .bar").first.evaluate("""(bar) => {
      const height = (name) => parseFloat(bar.style.getPropertyValue(name));
      const check = () => (window.markSank ||= height("--held") < height("--level"));
      new MutationObserver(check).observe(bar, { attributes: true });
    }""")
    rig.play(tone(level=0))
    expect(page.get_by_role("button", name="Input has not clipped")).to_be_visible()
    expect(page.locator("#output-meter .peak")).to_have_text("\N{MINUS SIGN}∞")
    assert page.evaluate("window.markSank") is False
    page.get_by_role("button", name="Output clipped").click()
    expect(page.get_by_role("button", name="Output has not clipped")).to_be_visible()


@pytest.mark.slow
def test_nan_and_overflow_in_the_audio_leave_the_panel_working(page, service, rig):
    service.use(*[{"type": "gain", "gain_db": 120}] * 8)
    samples = tone(seconds=30)
    samples[::100] = np.nan, np.inf
    rig.start(samples)
    try:
        expect(page.get_by_role("button", name="Output clipped")).to_be_visible()
        wait_until(lambda: service.status()["nonfinite_samples"])
        assert not re.search("NaN|Infinity", service.get("/api/status").text)
        expect(page.get_by_role("status")).to_have_text("Running")
    finally:
        rig.play(tone(level=0))


@pytest.mark.slow
def test_it_follows_the_systems_light_or_dark_and_every_control_has_a_name(page):
    def brightness(scheme):
        page.emulate_media(color_scheme=scheme)
        colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
        return np.mean([int(part) for part in re.findall(r"\d+", colour)])

    assert brightness("dark") < 40 < 200 < brightness("light")
    expect(strip(page)).to_be_visible()
    controls = page.locator(":is(button, input, select, [role=slider], [role=meter]):visible").all()
    assert len(controls) > 15
    for control in controls:
        expect(control).to_have_accessible_name(re.compile(r"\w"))


@pytest.mark.slow
def test_the_token_leaves_the_address_bar_and_is_asked_for_when_missing(page, visit, service):
    assert service.token not in page.url
    page.reload()
    expect(page.get_by_role("status")).to_have_text("Running")
    stranger = visit(f"{service.url}/")
    enter(stranger.get_by_label("Token"), "wrong")
    expect(stranger.get_by_text("not accepted")).to_be_visible()
    enter(stranger.get_by_label("Token"), service.token)
    expect(field(stranger, "Cutoff")).to_have_value("80")


@pytest.mark.slow
def test_the_token_field_takes_the_whole_printed_line(visit, live, tmp_path):
    with serving(live, tmp_path, STREAMFILT_TOKEN="a+b/c #&=%41") as api:
        page = visit(f"{api.url}/")
        enter(page.get_by_label("Token"), f"panel: {api.link} ")
        expect(field(page, "Cutoff")).to_have_value("80")


@pytest.mark.slow
def test_names_and_errors_stay_text(visit, tmp_path):
    markup = "<img src=x onerror=alert(1)>"
    with looping(shutil.copy(VOICE, tmp_path / f"{markup}.wav")) as live:
        with serving(live, tmp_path) as api:
            page = visit(api.link)
            expect(page.locator("#devices")).to_contain_text(markup)
            enter(field(page, "Cutoff"), markup)
            expect(strip(page).get_by_role("alert")).to_contain_text(markup)
        assert page.locator("img[src=x]").count() == 0


@pytest.mark.slow
def test_a_banner_shows_while_the_device_is_disconnected_and_clears_by_itself(page, service, rig):
    rig.stop_server(signal.SIGKILL)
    try:
        expect(page.get_by_text("The audio device is disconnected")).to_be_visible()
        assert service.anonymous("GET", "/healthz").status_code == 503
        enter(field(page, "Cutoff"), "150")
    finally:
        rig.start_server()
    expect(page.get_by_text("The audio device is disconnected")).to_be_hidden()
    assert service.anonymous("GET", "/healthz").status_code == 200
    wait_to_hear(rig, 150)


@pytest.mark.slow
def test_a_banner_shows_while_the_service_is_disconnected_and_clears_by_itself(
    visit, live, tmp_path
):
    with serving(live, tmp_path) as api:
        page = visit(api.link)
        expect(field(page, "Cutoff")).to_be_enabled()
    expect(page.get_by_text("The service is not responding")).to_be_visible()
    expect(field(page, "Cutoff")).to_be_disabled()
    live.modify(lambda config: config.patch_stage(1, {"cutoff_hz": 55}))
    with serving(live, tmp_path, port=api.port):
        expect(page.get_by_text("The service is not responding")).to_be_hidden()
        expect(field(page, "Cutoff")).to_have_value("55")


@pytest.fixture
def panel(visit, api):
    """A page on the run in this process, which loops a file."""
    page = visit(api.link)
    expect(field(page, "Cutoff")).to_have_value("80")
    return page


def use(page, api, *stages):
    """Set the stages from elsewhere, and return them once the page shows them."""
    api.use()
    expect(strip(page)).to_be_hidden()
    api.use(*stages)
    expect(strip(page, len(stages))).to_be_visible()
    return api.config()["stages"]


def notches(*frequencies_hz):
    return [{"type": "notch", "frequency_hz": hz} for hz in frequencies_hz]


def test_keys_move_through_the_presets_and_only_enter_applies_one(panel, live):
    revision = live.revision
    button(panel, "Presets").press("Enter")
    expect(panel.get_by_role("menuitem").first).to_be_focused()
    for key in "ArrowDown", "ArrowDown", "ArrowUp", "s", "w":
        panel.keyboard.press(key)
    panel.keyboard.press("Enter")
    expect(panel.get_by_text("Last change: the preset wind")).to_be_visible()
    assert (live.config.stages, live.revision) == (load_preset("wind").stages, revision + 1)


def test_every_kind_of_change_is_undone_in_turn_and_redone(panel, api):
    def drag():
        x, y = handle_centre(panel)
        panel.mouse.move(x, y)
        panel.mouse.down()
        panel.mouse.move(x + 100, y, steps=8)
        panel.mouse.up()
        settled_cutoff(panel, api)

    def preset():
        button(panel, "Presets").click()
        panel.get_by_role("menuitem", name="mains-hum-50").click()

    history = [api.config()]
    for action in (
        drag,
        lambda: enter(field(panel, "Cutoff"), "150"),
        lambda: field(panel, "Type").select_option("notch"),
        lambda: button(panel, "Add gain").click(),
        lambda: strip(panel, 2).get_by_role("button", name="Bypass").click(),
        lambda: strip(panel).get_by_role("button", name="Remove").click(),
        preset,
    ):
        action()
        history.append(wait_until(lambda: api.config() != history[-1] and api.config()))
    for config in reversed(history[:-1]):
        button(panel, "Undo").click()
        wait_until(lambda config=config: api.config() == config)
    expect(button(panel, "Undo")).to_have_accessible_description("Nothing to undo")
    button(panel, "Redo").click()
    panel.keyboard.press("Control+Shift+Z")
    wait_until(lambda: api.config() == history[2])


def test_passing_through_other_types_and_families_keeps_a_stages_settings(panel, api, live):
    [stage] = use(panel, api, {"cutoff_hz": 95, "order": 3, "family": "elliptic"})
    revision = live.revision
    for key in ["ArrowDown"] * 6 + ["ArrowUp"] * 2:
        field(panel, "Type").press(key)
    assert live.revision == revision
    field(panel, "Type").press("Enter")
    wait_until(lambda: api.stage()["type"] == "notch")
    field(panel, "Type").select_option("gain")
    expect(field(panel, "Gain")).to_be_visible()
    field(panel, "Type").select_option("highpass")
    wait_until(lambda: api.stage() == stage)
    for key, family in ("ArrowUp", "linkwitz-riley"), ("ArrowDown", "elliptic"):
        for _ in range(3):
            field(panel, "Family").press(key)
        wait_until(lambda family=family: api.stage()["family"] == family)
    assert api.stage() == stage


@pytest.mark.slow
def test_the_keyboard_steps_through_the_even_orders_of_linkwitz_riley(panel, api):
    use(panel, api, {"cutoff_hz": 80, "family": "linkwitz-riley"})
    for key, order in ("ArrowDown", 6), ("ArrowUp", 4), ("ArrowUp", 2):
        field(panel, "Order").press(key)
        wait_until(lambda order=order: api.stage().get("order") == order)


def test_enter_twice_on_remove_removes_one_stage(panel, api):
    stages = use(panel, api, *notches(50, 100, 150))
    strip(panel).get_by_role("button", name="Remove").press("Enter")
    expect(strip(panel, 3)).to_be_hidden()
    panel.keyboard.press("Enter")
    enter(field(panel, "Q"), "5")  # It is sent after anything that the second Enter did.
    wait_until(lambda: api.stage()["q"] == 5)
    assert api.config()["stages"] == [stages[1] | {"q": 5}, stages[2]]


def test_half_typed_text_follows_its_stage_when_one_above_is_removed(panel, api):
    use(panel, api, *notches(50, 100, 150))
    field(panel, "Q", 2).fill("7")
    api.delete("/api/stages/1")
    expect(strip(panel, 3)).to_be_hidden()
    panel.keyboard.press("Enter")
    wait_until(lambda: [stage["q"] for stage in api.config()["stages"]] == [7, 30])
    field(panel, "Q", 2).fill("9x")
    strip(panel).get_by_role("button", name="Remove").click()
    expect(strip(panel, 2)).to_be_hidden()
    expect(field(panel, "Frequency")).to_have_value("150")
    expect(field(panel, "Q")).to_have_value("9x")


def test_the_download_has_the_value_just_typed_even_on_a_slow_link(panel):
    held = []
    panel.route("**/api/stages/1", lambda route: held.append(route))
    field(panel, "Cutoff").fill("123")
    with panel.expect_download() as download:
        button(panel, "Download config").click()
        wait_until(lambda: panel.wait_for_timeout(200) or held)
        held[0].continue_()
    config = load_config(download.value.path())
    assert (config.stages[0].cutoff_hz, config.live.output) == (123, None)


def test_errors_name_the_fields_as_they_are_labelled(panel, api):
    use(panel, api, {"type": "adaptive"})
    enter(field(panel, "Cutoff"), "900")
    expect(strip(panel).get_by_role("alert")).to_contain_text("raise Max cutoff or lower Cutoff")
    enter(field(panel, "Sensitivity"), "a_b")
    expect(strip(panel).get_by_role("alert")).to_contain_text('Sensitivity is "a_b"')


def test_learn_says_which_stages_it_bypassed_removed_and_kept(panel, api, live, instant_speech):
    lowpass, gain = {"type": "lowpass", "cutoff_hz": 200}, {"type": "gain", "gain_db": -1}
    use(panel, api, {"cutoff_hz": 80, "order": 1}, lowpass, *notches(60), gain)
    button(panel, "Learn").click()
    for text in "from 1 to 4", "bypassed stage 2", "removed the notch at 60 Hz", "kept stage 3":
        expect(panel.get_by_text(text)).to_be_visible()
    assert Lowpass(cutoff_hz=200, enabled=False) in live.config.stages
    assert Notch(frequency_hz=60) not in live.config.stages
    api.use(gain)
    expect(panel.get_by_text("The filter is set")).to_be_hidden()


@pytest.mark.slow
def test_a_disabled_button_has_its_reason_on_the_page(panel, live):
    enter(field(panel, "Cutoff"), "91")
    with reporting(live, state="reconnecting"):
        for name, reason in [
            ("Hear what is removed", "choose an output under Devices"),
            ("Learn", "Learn needs a running input"),
            ("Save", "Save needs a config file"),
        ]:
            expect(button(panel, name)).to_be_disabled()
            expect(button(panel, name)).to_have_accessible_description(re.compile(reason))
            expect(panel.get_by_text(reason)).to_be_visible()


def test_a_notch_is_heard_as_removed_and_bypassing_it_brings_the_sound_back(page, service, rig):
    use(page, service, *notches(100))
    wait_until(lambda: heard_db(rig) < -15)
    button(page, "Hear what is removed").click()
    wait_until(lambda: service.status()["monitor_removed"] and heard_db(rig) > -3)
    strip(page).get_by_role("button", name="Bypass").click()
    expect(page.get_by_text("Nothing is removed")).to_be_visible()
    wait_until(lambda: abs(heard_db(rig)) < 0.001)


def test_on_a_phone_the_nearest_handle_moves_and_long_names_wrap(visit, api, live):
    api.use({"cutoff_hz": 93}, *notches(50, 100, 150))
    page = visit(api.link, **PHONE)
    expect(page.get_by_role("slider")).to_have_count(4)
    x, y = handle_centre(page, 2)
    touch_drag(page, x + 2, y, -40)
    wait_until(lambda: api.stage(3)["frequency_hz"] < 60)
    assert [api.stage(number)["frequency_hz"] for number in (2, 4)] == [50, 150]
    with reporting(live, input="Blue Yeti Stereo Microphone Analog " * 2, virtual_mic="the call"):
        expect(page.locator("#devices")).to_contain_text("the call")
        assert page.locator("#devices").evaluate("line => line.scrollWidth <= line.clientWidth")
        for name in "Devices", "Presets":
            button(page, name).tap()
            expect(page.get_by_role("menu").get_by_text("Loading")).to_be_hidden()
            box = page.get_by_role("menu").bounding_box()
            assert 0 <= box["x"] < box["x"] + box["width"] <= 390
            page.keyboard.press("Escape")


def test_an_adaptive_stage_is_added_and_edited_and_its_cutoff_is_drawn(panel, api, live):
    def painted_columns():
        """Where the top of the plot has the colour of stage 2, in pixels."""
        return panel.locator("canvas").evaluate("""canvas => {
            const { data } = canvas.getContext("2d").getImageData(0, 21, canvas.width, 1);
            const isBlue = (x) => data[4 * x + 3] > 100 && data[4 * x + 2] - data[4 * x] > 150;
            return [...Array(canvas.width).keys()].filter(isBlue);
        }""")

    button(panel, "Add adaptive").click()
    for label, text in ("Max cutoff", "300"), ("Sensitivity", "0.8"), ("Look-ahead", "10"):
        enter(field(panel, label, 2), text)
    wanted = AdaptiveHighpass(max_cutoff_hz=300, sensitivity=0.8, lookahead_ms=10)
    wait_until(lambda: live.config.stages[1] == wanted)
    expect(panel.locator("#moving")).to_have_text(re.compile(r"\d+ Hz"))
    for hz, handle in (300, 2), (80, 0):
        x = handle_centre(panel, handle)[0] - panel.locator("canvas").bounding_box()["x"]
        with reporting(live, adaptive_cutoffs_hz=(hz,)):
            wait_until(lambda x=x: any(abs(column - x) < 2 for column in painted_columns()))


def test_given_sections_and_auto_stages_are_shown_and_can_be_bypassed(panel, api, live):
    sos = scipy_signal.butter(4, 200, "highpass", fs=48000, output="sos")
    given = Sections(sos=sos, sample_rate=48000).to_data()
    use(panel, api, given, *load_preset("speech").to_data()["stages"])
    expect(field(panel, "Rows")).to_have_value("2")
    expect(field(panel, "Cutoff", 2)).to_have_value("auto")
    expect(panel.get_by_role("slider")).to_have_count(1)
    expect(panel.get_by_text("Auto: ")).to_be_visible()
    strip(panel).get_by_role("button", name="Bypass").click()
    wait_until(lambda: not live.config.stages[0].enabled)


def test_unsaved_changes_show_a_restart_is_told_and_save_keeps_them(visit, tmp_path):
    path = tmp_path / "voice.toml"
    path.write_text("[[stages]]\ncutoff_hz = 80  # Mine.\n")
    with looping() as live, serving(live, tmp_path) as api:
        live.watch(path)
        page = visit(api.link)
        expect(page.get_by_text("Saved in voice.toml")).to_be_visible()
        enter(field(page, "Cutoff"), "150")
        expect(page.get_by_text("Unsaved changes")).to_be_visible()
    expect(page.get_by_text("A restart drops the unsaved changes")).to_be_visible()
    with running("--config", path, *ON_FILE, env=private_env(tmp_path), port=api.port):
        expect(page.get_by_text("Changes that were not saved are gone")).to_be_visible()
        expect(field(page, "Cutoff")).to_have_value("80")
        button(page, "Undo").click()
        expect(field(page, "Cutoff")).to_have_value("150")
        button(page, "Save").click()
        expect(page.get_by_text("Saved in voice.toml")).to_be_visible()
    assert path.read_text() == "[[stages]]\ncutoff_hz = 150  # Mine.\n"


@pytest.mark.needs(*DESKTOP_NEEDS["pipewire"])
@pytest.mark.slow
def test_the_device_menu_switches_the_microphone_and_undo_switches_back(visit):
    with Desktop("pipewire") as desktop:
        desktop.plug("webcam", "Webcam")
        desktop.set_default("usb_mic")
        with running("--preset", "voice", "--virtual-mic", env=desktop.env) as api:
            page, first = visit(api.link), api.status()["input"]
            button(page, "Devices").click()
            expect(page.get_by_role("menuitemradio", name="Webcam")).to_be_visible()
            expect(page.get_by_role("menuitemradio", name="streamfilt")).to_have_count(0)
            page.get_by_role("menuitemradio", name="Webcam").click()
            expect(page.locator("#devices")).to_contain_text("Webcam")
            button(page, "Undo").click()
            expect(page.locator("#devices")).to_contain_text(first)
            assert "input" not in api.config()["live"]
