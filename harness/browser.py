"""A headless Chromium, to look at the QC page."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from playwright.sync_api import Browser, Page, ViewportSize, sync_playwright

TABLET = ViewportSize(width=768, height=950)

_UNFIT = """() => [...document.querySelectorAll("button, select, input, #verdict, #steering, #map")].filter((each) => {
    const { width, height, left, top, right, bottom } = each.getBoundingClientRect();
    const least = each.id === "verdict" ? 44 : 56;
    const outside = Math.min(left, top) < 0 || right > innerWidth || bottom > innerHeight;
    const panel = each.closest(".panel")?.getBoundingClientRect();
    const cut = panel && (right > panel.right || bottom > panel.bottom);
    return each.checkVisibility() && (Math.min(width, height) < least || outside || cut);
}).map((each) => each.id || each.textContent)"""
_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def find_chromium() -> str | None:
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


def unfit_controls(page: Page) -> list[str]:
    """Those that are shown, but are too small for a gloved finger or not wholly in view."""
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return list(page.evaluate(_UNFIT))


@contextmanager
def chromium() -> Iterator[Browser]:
    path = find_chromium()
    if path is None:
        raise RuntimeError("there is no chromium on PATH")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=_FLAGS) as browser:
        yield browser
