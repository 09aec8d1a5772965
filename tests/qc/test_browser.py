"""The page in a real browser."""

import signal
import subprocess
import urllib.request
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

from harness.browser import unfit_controls
from harness.cart import daemon
from rtdaq import offline
from rtdaq.files.schema import Attachment
from rtdaq.qc.reference import parse_reference
from rtdaq.record.reader import Recording
from tests.qc.surveys import TOKEN, configured, obeying, on, playing, process, simulated
from tests.running import RTDAQ, until

HOSTILE = '<img src="/x" onerror="document.title=1">'
# Keeps every state of the banner, so that a slow test cannot miss one.
WATCH = """() => {
    window.banners = [];
    const note = () => banners.push([verdict.textContent, reasons.textContent]);
    new MutationObserver(note).observe(banner, { childList: true, subtree: true });
}"""
expect.set_options(timeout=40_000)


@pytest.fixture
def page(browser):
    """Fails the test if the page throws, breaks its content policy, or asks anything of another computer."""
    urls, errors = [], []
    with browser.new_context(viewport={"width": 1280, "height": 800}) as context:
        page = context.new_page()
        page.on("request", lambda request: urls.append(request.url))
        page.on("websocket", lambda socket: urls.append(socket.url))
        page.on("pageerror", errors.append)
        page.on(
            "console", lambda said: said.type == "error" and "WebSocket" not in said.text and errors.append(said.text)
        )
        yield page
    assert errors == []
    assert {urlsplit(url).hostname for url in urls} == {"127.0.0.1"}


def picture(page, selector):
    return page.locator(selector).evaluate("canvas => canvas.toDataURL()")


def swaths_driven(page):
    """The length of the path on the map, over its width. The first line runs north."""
    return page.evaluate(
        """() => { const canvas = document.getElementById("map-path");
        const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        const [rows, columns] = [new Set(), new Set()];
        for (let at = 0; at < data.length / 4; at++) {
            if (data[4 * at + 3]) rows.add(Math.floor(at / width)), columns.add(at % width);
        }
        return rows.size / Math.max(columns.size, 1) }"""
    )


def saw_in_order(page, *states):
    banners = iter(page.evaluate("banners"))
    return all(any(word == verdict and why in reasons for word, reasons in banners) for verdict, why in states)


def test_a_survey_with_the_real_daemon(page, address, endpoint, tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text('receiver.stretches = [{start_s = 9, duration_s = 1, quality = "float"}]')
    page.goto(address)
    page.evaluate(WATCH)
    expect(page.locator("#reasons")).to_contain_text("The daemon is silent")
    with daemon(tmp_path / "first", endpoint, "--sim", "--scenario", scenario, "--set", "qc.test_s=1") as live:
        expect(page.locator("#verdict")).to_have_text("GO")
        for view in ("#strip canvas", "#waveform canvas", "#map-path"):
            before = picture(page, view)
            until(lambda view=view, before=before: picture(page, view) != before)
        page.click("#tab-noise")
        expect(page.locator("#noise canvas")).to_be_visible()

        page.click("#line-end")
        expect(page.locator("#toast")).to_contain_text("Not done: No line was started")
        page.click("#line-name")
        page.fill("#dialog-input", HOSTILE)
        page.keyboard.press("Enter")
        page.click("#tab-log")
        for place in ("#line", "#log"):
            expect(page.locator(place)).to_contain_text(HOSTILE)

        until(lambda: saw_in_order(page, ("GO", ""), ("NO-GO", "GPS is RTK float"), ("GO", "")), 60)
        expect(page.locator("#alarms")).to_contain_text("PAST ALARMGPS is RTK float")
        saving = [*RTDAQ, "ctl", "test", "--save", tmp_path / "reference.toml", "--control", live.control]
        with subprocess.Popen(saving) as test:
            page.click("#acknowledge")
            expect(page.locator("#alarms")).to_be_hidden()
            page.reload()
            until(lambda: swaths_driven(page) > 2.5)
        stored = parse_reference(Attachment("stored", (tmp_path / "reference.toml").read_text()))
        assert (test.returncode, len(stored["standard"].responses["alltem"])) == (0, 19)

        expect(page.locator("#verdict")).to_have_text("GO")
        live.process.send_signal(signal.SIGSTOP)
        expect(page.locator("#reasons")).to_contain_text("The daemon is silent")
        expect(page.locator("#verdict")).to_have_text("NO-GO")
        expect(page.locator("#checks")).not_to_contain_text("8.0 A")
        live.process.send_signal(signal.SIGCONT)
        assert live.stop() == 0
    recorded = on(Recording(tmp_path / "first", pytest.fail).messages(), "event", "command")
    assert [event["command"] for event in recorded[:2]] == ["line.end", "line.start"]

    with daemon(tmp_path / "second", endpoint, "--sim"):
        page.click("#tab-log")
        expect(page.locator("#log")).to_contain_text("The daemon restarted")
        expect(page.locator("#checks")).to_contain_text("8.0 A")
        expect(page.locator("#alarms")).to_contain_text("PAST ALARMThe daemon stopped reporting")
        assert swaths_driven(page) > 2.5


def test_a_replay_is_shown_and_steers_no_cart(page, address, endpoint, tmp_path):
    config = configured("tmgs")
    offline.record_events(config, simulated(config, 30), tmp_path)
    page.goto(address)
    replay = [*RTDAQ, "replay", tmp_path, "--pub", endpoint("stream"), "--speed", "6"]
    with subprocess.Popen(replay) as replaying, obeying(endpoint, "a cart that is running") as told:
        try:
            expect(page.locator("#verdict")).to_have_text("GO")
            page.evaluate("document.getElementById('line-start').click()")
            expect(page.locator("#toast")).to_contain_text("A replay takes no commands")
            expect(page.locator("#strip-title")).to_have_text("Tensor magnitude")
            for absent in ("#tab-waveform", "#transmitter", "#background"):
                expect(page.locator(absent)).to_be_hidden()
            expect(page.locator("#dig-rows")).to_contain_text("tmgs-1")
        finally:
            replaying.terminate()
    assert told == []


def test_a_tapped_target_shows_its_curves_and_all_fits_a_tablet_either_way_up(page, address, endpoint):
    config = configured()
    messages = process(config, simulated(config, 5))
    reading = on(messages, "em.picks")[-1]
    curves = {
        "gates_s": np.geomspace(3e-4, 3e-3, 6),
        "polarizability": np.outer([9, 2, 2], np.geomspace(1e-4, 2e-5, 6)),
    }
    target = {**reading, **curves, "topic": "target", "id": "alltem-1", "depth": None, "misfit": 0.02, "shape": "rod"}
    page.goto(address)
    with playing(endpoint, [*messages, target, target | {"id": "alltem-2", "seq": 99, "flags": ["withdrawn"]}]):
        expect(page.locator("#tab-targets")).to_have_text("Targets (1)")
        cart = page.locator("#cart").bounding_box()  # It stands on the target.
        page.mouse.click(cart["x"] + cart["width"] / 2, cart["y"] + cart["height"] / 2)
        expect(page.locator("#curves canvas")).to_be_visible()
        expect(page.locator("#target-text")).to_contain_text("rod")
        for width, height in ((1280, 800), (800, 1280), (768, 950)):
            page.set_viewport_size({"width": width, "height": height})
            assert page.locator("button:visible").count() > 20
            assert unfit_controls(page) == []


def test_the_token_is_asked_for_until_it_is_right_and_then_remembered(page, served):
    page.goto(f"http://{served.host}/")
    expect(page.locator("#reasons")).to_contain_text("The daemon is silent")

    def press_until_answered():
        """A busy machine may make the link seem lost for a moment, and then nothing is sent."""
        page.click("#line-end")
        expect(page.locator("#toast")).not_to_contain_text("Sending")
        return "no link" not in page.locator("#toast").text_content()

    def answer(token):
        if not page.locator("#dialog").is_visible():
            until(press_until_answered)
        expect(page.locator("#dialog-input")).to_have_attribute("type", "password")
        page.evaluate("document.getElementById('toast').textContent = 'Sending'")
        page.fill("#dialog-input", token)
        page.click("#dialog-ok")
        expect(page.locator("#toast")).not_to_contain_text("Sending")

    answer("not the right token")
    assert served.told == []
    answer(TOKEN)
    page.reload()
    until(press_until_answered)
    assert (served.told[-1], page.locator("#dialog").is_visible()) == (("line.end", {}), False)


def test_the_demo_says_where_its_page_is_and_takes_it_along_when_it_ends(endpoint, tmp_path):
    words = ["demo", "--port=0", f"--record={tmp_path}", f"--pub={endpoint('pub')}", f"--control={endpoint('control')}"]
    with subprocess.Popen([*RTDAQ, *words], stdout=subprocess.PIPE, text=True) as demo:
        try:
            address = demo.stdout.readline().split()[-1]
            assert answers(address)
        finally:
            demo.kill()
    until(lambda: not answers(address))


def answers(address):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address, timeout=30) as response:
            return b"NO-GO" in response.read()
    except OSError:
        return False
