"""Takes docs/images/report.png: the page that `make demo` leaves, on the sample with a pop.

Run it with `make pictures`, which sets up Chromium and the Inter font.
"""

from scripts import demo
from tests.control.service import chromium
from tests.support import ROOT

TARGET = ROOT / "docs/images/report.png"


def main():
    demo.main()
    with chromium() as browser:
        page = browser.new_page(
            viewport={"width": 1120, "height": 1400}, device_scale_factor=1.5, color_scheme="dark"
        )
        page.goto((ROOT / demo.PAGE).as_uri())
        page.get_by_text("pop.wav").first.click()
        page.get_by_role("radio", name="After").first.check()
        page.wait_for_timeout(1000)  # The clips are decoded and drawn.
        page.screenshot(path=TARGET, clip=page.locator("body").bounding_box())


if __name__ == "__main__":
    main()
