"""TDMS files whose segments have their own start times, from a PC whose clock may be wrong."""

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

from rtdaq.config import load_config
from rtdaq.errors import InputError
from rtdaq.events import Gap, StatedTime
from rtdaq.record.imports.importer import Request, import_file
from rtdaq.record.imports.start import shown
from rtdaq.record.reader import Recording
from rtdaq.record.verify import verify
from tests.record.imports.files import MIDNIGHT_NS, gga, pulses

S, RATE_HZ = 10**9, 1000
START_NS = MIDNIGHT_NS + 36_000 * S + 431_000_000
CONFIG = load_config(profiles=["tmgs"])


def stamp(time_ns):
    return {"wf_start_time": np.datetime64(time_ns // 1000, "us")}


class Logger:
    def __init__(self, folder):
        self.folder, self.segments, self.warnings = folder, [], []

    def write(self, true_s, length_s, *, clock_s=0.0, pps=False, signals=("a",), **properties):
        """A segment that begins `true_s` after the start, by a PC whose clock is `clock_s` fast."""
        samples, true_ns = round(length_s * RATE_HZ), START_NS + round(true_s * S)
        noise = np.random.default_rng(len(self.segments)).normal(0, 1e-4, (len(signals), samples))
        arrays = dict(zip(signals, noise, strict=True))
        if pps:
            arrays["pps"] = pulses(true_ns, samples, rate_hz=RATE_HZ)
        properties = {"wf_increment": 1 / RATE_HZ} | stamp(true_ns + round(clock_s * S)) | properties
        self.segments.append([ChannelObject("cart", name, values, properties) for name, values in arrays.items()])

    def imported(self, log_s=None, start_ns=None):
        with TdmsWriter(self.folder / "day.tdms") as writer:
            for segment in self.segments:
                writer.write_segment(segment)
        log = log_s and self.folder / "day.log"
        if log:
            first_ns, last_ns = ((START_NS + round(each * S)) // 10**8 * 10**8 + 10**8 for each in log_s)
            log.write_bytes(b"".join(gga(t, (t - START_NS) / S / 1852) for t in range(first_ns, last_ns, 10**8)))
        request = Request(self.folder / "day.tdms", self.folder / "out", start_ns, log)
        done = import_file(request, CONFIG, self.warnings.append)
        self.recording = Recording(done.folder)
        return done

    def events(self, kind):
        return [event for event in self.recording.events() if isinstance(event, kind)]

    def gaps(self):
        return [(gap.first_sample, gap.samples) for gap in self.events(Gap)]

    def warned(self, words):
        return [warning for warning in self.warnings if words in warning]


@pytest.fixture
def logger(tmp_path):
    return Logger(tmp_path)


@pytest.mark.parametrize("jitter_s", [0, 0.015, 0.1])
def test_segments_that_follow_one_another_start_at_the_firsts_time_and_have_no_gap(logger, jitter_s):
    late_s = np.random.default_rng(1).uniform(0, jitter_s, 20)
    late_s[0], late_s[9] = 0, 0.8
    for number in range(20):
        logger.write(number / 4, 0.25, clock_s=late_s[number])
    assert logger.imported().start_ns == START_NS
    assert (logger.gaps(), logger.warned("segments")) == ([], [])


@pytest.mark.parametrize("by", ["time", "offset", "relative offset"])
def test_a_pause_is_a_gap_however_it_is_stated(logger, by):
    for true_s in (0, 0.5, 1, 1.51, 2.01, 2.51, 60.01):
        base = stamp(START_NS) if by == "offset" else {"wf_start_time": np.datetime64("1904-01-01")}
        logger.write(true_s, 0.5, **({} if by == "time" else base | {"wf_start_offset": float(true_s)}))
    logger.imported(start_ns=START_NS if by == "relative offset" else None)
    assert logger.gaps() == [(1500, 10), (3010, 57_000)]
    assert [(each.sample, each.time_ns - START_NS) for each in logger.events(StatedTime)] == [
        (0, 0),
        (1510, 1_510_000_000),
        (60_010, 60_010_000_000),
    ]
    assert logger.warned("2 pauses, the first before sample 1,500")
    assert verify(logger.recording).ok


def test_readings_after_a_pause_have_their_true_time_and_place_though_the_stamps_are_rough(logger):
    signals = CONFIG.instruments["tmgs"].signals
    logger.write(0, 3.1, clock_s=0.3, pps=True, signals=signals)
    logger.write(7.3004, 3.2, clock_s=0.45, pps=True, signals=signals)
    assert logger.imported(log_s=(0, 11)).start_ns == pytest.approx(START_NS, abs=5000)
    assert logger.gaps() == [(3100, 4200)]
    placed = [each for each in logger.recording.messages("mag.") if each.get("northing") is not None]
    after = [each for each in placed if each["sample"] > 7300]
    assert len(after) > 10
    for reading in after:
        true_s = reading["sample"] / RATE_HZ + 0.0004
        assert reading["time_ns"] - START_NS == pytest.approx(true_s * S, abs=20_000)
        driven_m = reading["northing"] - placed[0]["northing"]
        assert driven_m == pytest.approx(true_s - placed[0]["sample"] / RATE_HZ, abs=0.02)
    assert not logger.warned("PC's clock")


@pytest.mark.parametrize(("clock_s", "said"), [(2.3, "jumped forward"), (-3600, "go back by 3600.000 s")])
def test_a_pcs_clock_that_is_set_during_the_run_makes_no_gap(logger, clock_s, said):
    logger.write(0, 3, pps=True)
    logger.write(3, 3, clock_s=clock_s, pps=True)
    assert logger.imported().start_ns == pytest.approx(START_NS, abs=5000)
    assert logger.gaps() == []
    assert logger.warned(said)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"wf_increment": 1 / 2500}, "rate from 1000 S/s to 2500 S/s at sample 500"),
        ({"unit_string": "mV"}, "unit_string from 'V' to 'mV' at sample 500"),
        (stamp(START_NS + 86_400 * S), r"24 hours \(24 of them between its segments\)"),
    ],
)
def test_segments_that_cannot_be_one_channel_are_refused(logger, change, said):
    logger.write(0, 0.5, unit_string="V")
    logger.write(0.5, 0.5, **change)
    with pytest.raises(InputError, match=said):
        logger.imported()
    assert not (logger.folder / "out").exists()


@pytest.mark.parametrize(
    ("clock_s", "pps", "log_s"),
    [(3.2, True, (0, 20)), (-1.7, True, (0, 9)), (5, True, (0, 4)), (-7200, True, (0, 4)), (-6, False, (0, 9))],
)
def test_a_pcs_clock_that_the_log_does_not_fit_is_doubted_and_the_start_that_fits_is_named(logger, clock_s, pps, log_s):
    logger.write(0, 4, clock_s=clock_s, pps=pps)
    logger.imported(log_s)
    [warning] = logger.warned("rests on the PC's clock")
    assert "the log does not fit it" in warning
    assert f"again with --start {shown(START_NS if pps else START_NS + 69_000_000)[:22]}" in warning
    assert ("local time" in warning) == (clock_s == -7200)
    assert logger.events(StatedTime)[0].uncertainty_s == 1
    assert warning in [message["text"] for message in logger.recording.messages("event")]


@pytest.mark.parametrize(
    ("clock_s", "log_s", "start_ns", "said"),
    [
        (0.3, (0, 9), None, None),
        (3.2, (0, 9), START_NS, None),
        (0, None, None, None),
        (0.3, None, None, "0.300 s out"),
        (0, (-100, 100), None, "cannot confirm"),
    ],
)
def test_a_start_that_nothing_contradicts_keeps_its_precision(logger, clock_s, log_s, start_ns, said):
    logger.write(0, 4, clock_s=clock_s, pps=True)
    assert logger.imported(log_s, start_ns).start_ns == pytest.approx(START_NS, abs=5000)
    assert logger.events(StatedTime)[0].uncertainty_s < 1e-4
    assert [said in warning for warning in logger.warned("PC's clock")] == ([True] if said else [])
