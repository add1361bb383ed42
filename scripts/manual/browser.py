"""A headless Chromium for the tests of the report and for its picture in the manual."""

import shutil

from selenium import webdriver

DRIVER = shutil.which("chromedriver")  # None if it is not installed


def open_browser(width, height):
    """Start the system's Chromium with a window of this size, and with no way to reach a network."""
    options = webdriver.ChromeOptions()
    for flag in (
        "--headless=new",
        "--no-sandbox",  # containers run as root, where the sandbox refuses to start
        "--disable-dev-shm-usage",
        "--hide-scrollbars",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--window-size={width},{height}",
    ):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(DRIVER))
