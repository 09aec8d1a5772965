"""Unresolved targets on the page, in a real browser."""

import numpy as np
from playwright.sync_api import expect

from rtdaq.office.dig_list import ranked
from rtdaq.office.survey import Survey
from rtdaq.publish.publisher import publishing
from rtdaq.publish.settings import PublishSettings
from tests.qc.surveys import configured, on, process, simulated
from tests.running import until
from tests.unresolved import UNKNOWN

YELLOW_PIXELS = """canvas => new Uint32Array(canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height)
    .data.buffer).filter((pixel) => pixel === 0xff3fd2ff).length"""


def test_one_is_marked_until_it_is_fitted_and_the_list_has_the_order_of_the_exports(browser, address, endpoint):
    config = configured()
    messages = process(config, simulated(config, 5))
    reading = on(messages, "em.picks")[-1]

    def target(number, east_m, **fields):
        envelope = {key: reading[key] for key in ("v", "run", "sample", "time_ns", "device", "northing")}
        fitted = {"topic": "target", "seq": number, "flags": [], "depth": 0.3, "misfit": 0.02, "priority": 0.5}
        return envelope | fitted | {"id": f"alltem-{number}", "easting": reading["easting"] + east_m} | fields

    targets = [
        target(0, -1.0, moment=np.array([0.0, 0.0, 1.0])),
        target(1, -0.5, moment=np.array([0.0, 0.0, 2.0])),
        target(2, 0.5, priority=None),
        target(3, 1.0, flags=["unresolved"], **UNKNOWN),
    ]
    order = [row["id"] for row in ranked(Survey(config, targets={each["id"]: each for each in targets}))]
    assert order == ["alltem-2", "alltem-3", "alltem-1", "alltem-0"]
    errors = []
    with browser.new_context() as context, publishing(PublishSettings(endpoint("stream"))) as publisher:
        page = context.new_page()
        page.on("pageerror", errors.append)
        page.goto(address)
        until(lambda: publisher.poll(0.05) or publisher.wanted("target"))
        for message in (*messages, *targets):
            publisher.send(message)
        page.click("#tab-targets")
        expect(page.locator("#dig-rows td:first-child")).to_have_text(order, timeout=40_000)
        expect(page.locator("#dig-rows .unresolved")).to_contain_text("alltem-3unresolved anomaly")
        expect(page.locator("#dig-unresolved")).to_contain_text("1 unresolved")
        until(lambda: page.locator("#map-marks").evaluate(YELLOW_PIXELS))
        page.click("#dig-rows .unresolved")
        expect(page.locator("#target-text")).to_contain_text("No fit explains it")

        publisher.send(target(3, 1.0, seq=4))
        until(lambda: not page.locator("#map-marks").evaluate(YELLOW_PIXELS))
        expect(page.locator("#target-text")).to_contain_text("Depth 0.30 m")
    assert errors == []
