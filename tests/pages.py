"""Opens a report in headless Chromium, checks what holds for every one, and returns its text."""

import os
import re
import shutil
from typing import NamedTuple

from selenium import webdriver

PARTS = ("headline", "findings", "figures", "tables", "command")
PHONE, DESK = 360, 1280
_OFFLINE = (
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update",
)  # fmt: skip
_FACTS = """
const all = selector => [...document.querySelectorAll(selector)];
const parts = arguments[0].map(id => document.getElementById(id));
return {
  texts: parts.map(part => part.innerText),
  tops: parts.map(part => part.offsetTop),
  headlineEnd: parts[0].getBoundingClientRect().bottom,
  width: document.documentElement.scrollWidth,
  pictures: all("img").map(image => image.naturalWidth && image.width),
  links: all("a").map(link => !!document.getElementById(link.getAttribute("href").slice(1))),
  outside: performance.getEntriesByType("resource").length + all("script, link, iframe").length,
  markup: all("td *, th *, pre *, #findings li *, #headline *").length,
};
"""


class Seen(NamedTuple):
    headline: str
    findings: str
    figures: str
    tables: str
    command: str


def start():
    """None if Chromium or its driver is missing. Selenium is never left to download them."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if not (chromium and (driver := shutil.which("chromedriver"))):
        return None
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for argument in (*_OFFLINE, *["--no-sandbox"] * is_root):
        options.add_argument(argument)
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def read(browser, path, opening="was gained.*who paid"):
    browser.get(path.as_uri())
    for width in (PHONE, DESK):
        screen = {"width": width, "height": 740, "deviceScaleFactor": 1, "mobile": width == PHONE}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        facts = browser.execute_script(_FACTS, PARTS)
        assert facts["width"] <= width, "the page scrolls sideways"
        assert facts["headlineEnd"] < screen["height"]
        assert facts["tops"] == sorted(facts["tops"])
        assert facts["pictures"] and all(
            0.8 * PHONE < shown <= width for shown in facts["pictures"]
        )
        assert len(facts["links"]) > len(facts["pictures"]) and all(facts["links"])
        assert facts["outside"] == facts["markup"] == 0
    seen = Seen(*facts["texts"])
    assert re.search(rf"(?s){opening}.*How sure.*was assumed", seen.findings)
    assert not re.search(r"\b(None|nan|n/a)\b", seen.headline + seen.findings)
    return seen._replace(command=seen.command.split("\n", 1)[1].strip())
