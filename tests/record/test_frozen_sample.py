"""The files in format-1/ were written by rtdaq 0.1.0 from made-up samples. They never change, and must always open."""

import re
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import rtdaq
from rtdaq.events import Beacon, Block, Event, Known, KnownDig, KnownRun, KnownTarget, Offset, Placed
from rtdaq.offline import replay
from rtdaq.record.format import ChannelId, unpack_event
from rtdaq.record.reader import Recording
from rtdaq.record.verify import verify
from tests.record.runs import CHANNELS, block, picks, write_run

ADDED = {
    "86a474797065a66f6666736574a7686f73745f6e7307a6646576696365a76c6f6361746f72ac66697273745f73616d706c65"
    "64a773616d706c657309a86c6576656c735f7681a3683178cb4004000000000000": Offset(7, "locator", 100, 9, {"h1x": 2.5}),
    "8da474797065a6626561636f6ea7686f73745f6e7307a372756ea172a973746174696f6e5f73cb3ff0000000000000a77265"
    "6164795f73cb3ff4000000000000a774696d655f6e73c0a8706f736974696f6e93cb3ff0000000000000cb40000000000000"
    "00cb3fe0000000000000a77369676d615f6dcb3f847ae147ae147ba46178697393cb0000000000000000cb00000000000000"
    "00cb3ff0000000000000ab68656164696e675f646567c0af616e676c655f7369676d615f646567cb3fb999999999999aa973"
    "706565645f6d5f73cb3fe0000000000000a5666c61677391a76e6f5f74696d65": Beacon(
        7, "r", 1.0, 1.25, None, (1.0, 2.0, 0.5), 0.01, (0.0, 0.0, 1.0), None, 0.1, 0.5, ("no_time",)
    ),
    "8ba474797065a56b6e6f776ea7686f73745f6e7307a473697465a173a673657269657302a372756e03aa696e737472756d65"
    "6e74a16da472756e73810183a56f7264657201a7726174655f687acb4024000000000000a97369676e617475726591cb3ff0"
    "000000000000a9666f72676f7474656e91920001a474696c65920405a9736f756e64696e6773919201c4017aa77461726765"
    "74739184a372756e01a76d657373616765c40174a6736f75726365c0a4646967739185a66e756d62657201a372756e01a76d"
    "657373616765c40164a6736f75726365c40173a761667465725f738101cb4004000000000000": Known(
        7,
        "s",
        2,
        3,
        "m",
        {1: KnownRun(1, 10.0, (1.0,))},
        [(0, 1)],
        (4, 5),
        [(1, b"z")],
        [KnownTarget(1, b"t", None, [KnownDig(1, 1, b"d", b"s", {1: 2.5})])],
    ),
}
SAMPLE = Path(__file__).with_name("format-1")
SURVEY = Path(__file__).with_name("format-1-survey")  # Made-up too. It holds the events of an imported survey.
MESSAGES = {"config": 1, "health": 2, "event": 7, "clock": 2, "gps.fix": 10, "em.picks": 6, "em.waveform": 6}


def counts_at(first_sample, samples):
    """Seven receivers that see a square wave, and a triangle of current, at 111 samples a period."""
    phase = np.arange(first_sample, first_sample + samples) % 111
    square = np.where(phase < 56, 1, -1) * (200 - phase)
    return np.array([*(gain * square for gain in range(1, 8)), 8000 - 144 * abs(2 * phase - 111)], np.int32)


@pytest.fixture(scope="module")
def page():
    """The reader that the format page prints."""
    text = (Path(__file__).parents[2] / "docs" / "recording.md").read_text()
    [code] = [code for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL) if "make_reader" in code]
    assert "import rtdaq" not in code
    names = {}
    exec(code, names)
    return names


def test_it_is_whole():
    verdict = verify(Recording(SAMPLE))
    assert (verdict.ok, verdict.format, verdict.segments, verdict.samples) == (True, 1, 2, {"alltem": 9500})
    assert [(gap.first_sample, gap.samples, gap.cause) for gap in verdict.gaps] == [(9000, 500, "overflow")]
    assert verdict.messages == MESSAGES


@pytest.mark.parametrize(("body", "event"), ADDED.items())
def test_an_event_that_the_sample_lacks_is_read_from_its_frozen_body(body, event):
    assert unpack_event(ChannelId.EVENT, memoryview(bytes.fromhex(body))) == event


def test_it_holds_every_type_of_event_and_the_right_counts():
    events = list(Recording(SAMPLE, pytest.fail).events())
    assert {type(event) for event in events} | {type(event) for event in ADDED.values()} | {Placed} == set(
        get_args(Event)
    )
    for event in events:
        if isinstance(event, Block):
            assert np.array_equal(event.counts, counts_at(event.first_sample, event.counts.shape[1]))


def test_its_results_open_and_its_config_still_replays():
    recorded = list(rtdaq.open_recording(SAMPLE, "em.waveform"))
    replayed = [message for message in replay(Recording(SAMPLE)) if message["topic"] == "em.waveform"]
    assert recorded[0]["volts"].shape == (6, 55)
    assert [message["axis"] for message in replayed] == [message["axis"] for message in recorded]


def test_an_imported_survey_opens_and_replays():
    assert verify(Recording(SURVEY)).ok
    for messages in (rtdaq.open_recording(SURVEY), replay(Recording(SURVEY))):
        readings = [message for message in messages if message["topic"] == "mag.total"]
        assert [(each["easting"], each["northing"], each["field"], each["time_ns"]) for each in readings] == [
            (2.0, row / 8, [50_000.0 + row % 3, 50_010.0], 1_780_000_000 * 10**9 + row * 125_000_000)
            for row in range(8)
        ]


def test_the_mcap_package_alone_reads_it_by_the_format_page(page):
    blocks = list(page["volts"](SAMPLE))
    assert sum(len(volts["E"]) for *_, volts in blocks) == 9500
    for _, first_sample, volts in blocks:
        np.testing.assert_allclose(list(volts.values()), 1e-3 * counts_at(first_sample, len(volts["E"])), rtol=1e-15)
    assert sum(topic == "em.picks" for topic, _ in page["bodies"](SAMPLE)) == MESSAGES["em.picks"]


def test_the_format_page_also_fits_what_is_written_today(page, tmp_path):
    folder = write_run(tmp_path, blocks=4, samples=2000, segment_mb=0.01)
    assert [body for topic, body in page["bodies"](folder) if topic == "em.picks"] == [picks(n) for n in range(4)]
    found = np.concatenate([volts["b"] for *_, volts in page["volts"](folder)])
    np.testing.assert_allclose(found, CHANNELS[1].volts(block(0, 8000).counts[1]), rtol=1e-12)
