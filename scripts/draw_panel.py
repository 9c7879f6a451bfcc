"""Takes docs/images/panel.png: the real panel, after Learn on samples/voice.wav.

Run it with `make pictures`, which sets up Chromium and the Inter font.
"""

import contextlib
import shutil
import tempfile

import numpy as np

from tests.control.service import chromium, running
from tests.support import ROOT

TARGET = ROOT / "docs/images/panel.png"


def wait_for_a_vowel(api):
    with contextlib.closing(api.events()) as events:
        for name, spectra in events:
            if name == "spectra":
                speech = np.array(spectra["frequencies_hz"]) > 300
                if np.array(spectra["output_db"])[speech].max() > -22:
                    return


def main():
    source = ("--input", "samples/voice.wav", "--output", "none")
    with (
        tempfile.TemporaryDirectory() as folder,
        running("--config", shutil.copy(ROOT / "configs/voice.toml", folder), *source) as api,
        chromium() as browser,
    ):
        page = browser.new_page(
            viewport={"width": 1120, "height": 780}, device_scale_factor=1.5, color_scheme="dark"
        )
        page.goto(api.link)
        page.get_by_role("button", name="Learn").click()
        page.get_by_role("button", name="Close").wait_for()
        page.get_by_role("slider").first.focus()
        page.wait_for_timeout(1000)  # The meters and spectra fill.
        wait_for_a_vowel(api)
        page.screenshot(path=TARGET, clip=page.locator("body").bounding_box(), full_page=True)


if __name__ == "__main__":
    main()
