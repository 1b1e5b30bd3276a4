"""A real browser, with no network, that saves its downloads in a folder."""

import os
import time
from contextlib import contextmanager

import needs

OFFLINE = "--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"


@contextmanager
def chromium(folder):
    needs.module("selenium")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = needs.program("chromium")
    for flag in ("--headless=new", "--disable-gpu", f"--user-data-dir={folder / 'profile'}", *OFFLINE):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # as root it does not start otherwise
        options.add_argument("--no-sandbox")
    options.add_experimental_option("prefs", {"download.default_directory": str(folder)})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    driver = webdriver.Chrome(options, webdriver.ChromeService(needs.program("chromedriver")))
    try:
        yield Page(driver, folder)
    finally:
        driver.quit()


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


class Page:
    """The review page, as a reviewer uses it."""

    def __init__(self, driver, downloads):
        self.driver, self.downloads = driver, downloads

    def load(self, path, width, height=900):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.driver.get(path.resolve().as_uri())

    def open(self, path, width=1400, height=900):
        self.load(path, width, height)
        self.settle()

    def settle(self):
        wait_for(lambda: self.value("view.samples !== null || (!view.event && byId('heading').textContent)"))

    def value(self, expression):
        return self.driver.execute_script(f"return {expression}")

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def press(self, *keys):
        for key in keys:
            self.find("body").send_keys(key)
            self.settle()

    def save(self, button="#save", name="verdicts.csv"):
        (self.downloads / name).unlink(missing_ok=True)
        self.find(button).click()
        wait_for(lambda: (self.downloads / name).exists() and (self.downloads / name).stat().st_size)
        return self.downloads / name

    def errors(self):
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]
