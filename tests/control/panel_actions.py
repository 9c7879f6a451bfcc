"""Helpers that operate the panel as a user would, and measure the resulting audio."""

import numpy as np
from scipy import signal

from tests.support import wait_until

TONE_HZ = 100


def strip(page, number=1):
    return page.get_by_role("region", name=f"Stage {number}")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def field(page, label, number=1):
    return strip(page, number).get_by_label(label, exact=True)


def enter(control, text):
    control.fill(text)
    control.press("Enter")


def touch_drag(page, x, y, distance):
    screen = page.context.new_cdp_session(page)
    for kind, shift in ("touchStart", 0), ("touchMove", distance / 2), ("touchMove", distance):
        point = {"x": x + shift, "y": y}
        screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
    screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def handle_centre(page, index=0):
    box = page.get_by_role("slider").nth(index).bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def settled_cutoff(page, service):
    """The handle's value, once the service has it too."""
    hz = float(page.get_by_role("slider").get_attribute("aria-valuenow"))
    wait_until(lambda: service.stage()["cutoff_hz"] == hz)
    return hz


def tone(level=0.5, seconds=0.4):
    """Sine and cosine, so that every frame's magnitude is the tone's level."""
    phase = 2 * np.pi * TONE_HZ * np.arange(round(48000 * seconds)) / 48000
    return level * np.column_stack([np.sin(phase), np.cos(phase)])


def heard_db(rig):
    return 20 * np.log10(np.median(np.hypot(*rig.play(tone())[-4800:].T)) / 0.5)


def wait_to_hear(rig, cutoff_hz, removed=False):
    sos = signal.butter(4, cutoff_hz, "highpass", fs=48000, output="sos")
    gain = abs(signal.sosfreqz(sos, [TONE_HZ], fs=48000)[1][0])
    expected_db = 20 * np.log10(1 - gain**2 if removed else gain)
    wait_until(lambda: abs(heard_db(rig) - expected_db) < 0.01)
