import numpy as np
import pytest
from scipy import signal

from rtdaq.pipeline.guard import Guard
from rtdaq.qc.page.board import Board
from rtdaq.qc.page.spectrum import Spectrum, reading_spectrum
from rtdaq.qc.page.trail import Trail
from rtdaq.qc.page.views import ellipse
from tests.qc.surveys import configured, on, process, simulated


def test_a_full_trail_keeps_its_whole_length_its_breaks_and_every_peak():
    trail, copy = Trail(0.1, capacity=600), np.empty((0, 4))
    for step in range(10_000):
        if step == 5000:
            trail.lift()
        trail.add([(0.0, step / 20, 900.0 if step == 123 else 1.0), (5.0, step / 20, None if step % 2 else -2.0)])
        if step % 37 == 0 or step == 9999:
            first, rows = trail.news()
            copy = np.concatenate([copy[:first], rows])
    rows = trail.rows()
    np.testing.assert_array_equal(copy, rows)
    left, right = (rows[np.abs(rows[:, 3]) == sensor] for sensor in (1, 2))
    assert (set(left[:, 0]), set(right[:, 0]), set(right[:, 2])) == ({0}, {5}, {2})
    assert 0 < np.diff(left[:, 1]).min() < np.diff(left[:, 1]).max() < 7
    assert left[left[:, 3] < 0, 1].tolist() == [0, 250]
    assert left[left[:, 2] == 900, 1] == pytest.approx([9], abs=3.5)


def test_a_trail_of_nothing_but_breaks_is_bounded_too():
    trail = Trail(0.1, capacity=30)
    for step in range(1000):
        trail.lift()
        trail.add([(0.0, float(step), 1.0)])
    assert trail.rows()[-1, 1] == 999


def test_the_spectrum_is_welchs_and_keeps_a_narrow_line():
    times_s = np.arange(4608) / 1000
    volts = np.random.default_rng(0).normal(0, 1e-3, len(times_s)) + 0.01 * np.sin(2 * np.pi * 431 * times_s)
    spectrum = Spectrum(1000.0)
    for block in np.array_split(volts, 41):
        spectrum.feed(block)
    hertz, density = spectrum.density()
    their_hertz, power = signal.welch(volts, 1000, nperseg=1024)
    np.testing.assert_allclose(density[:40], np.sqrt(np.interp(hertz[:40], their_hertz, power)), rtol=1e-9)
    assert (density.max(), hertz[density.argmax()]) == (pytest.approx(np.sqrt(power.max())), pytest.approx(431, abs=4))


def test_a_step_across_missing_readings_is_no_noise():
    rows = np.column_stack([np.arange(3000) / 100, np.random.default_rng(0).normal(0, 1, 3000)])
    rows[2500:2510, 1], rows[2510:, 1] = np.nan, rows[2510:, 1] + 1000
    assert reading_spectrum(rows, "nT")["density"].max() < 3 * np.sqrt(1 / 50)


def test_the_ellipse_holds_95_percent():
    covariance = np.array([[4.0, 1.5, 0], [1.5, 1.0, 0], [0, 0, 9]])
    x, y, _ = np.random.default_rng(0).multivariate_normal([0, 0, 0], covariance, 20_000).T
    shape = ellipse(covariance)
    turned = (x + 1j * y) * np.exp(-1j * shape["angle"])
    inside = np.hypot(turned.real / shape["long_m"], turned.imag / shape["short_m"]) < 1
    assert inside.mean() == pytest.approx(0.95, abs=0.006)


def gaps_m2(board):
    board.show(board.survey()())
    return board.whole()["gaps"]["tmgs"]["area_m2"]


@pytest.mark.parametrize(("spacing_m", "expected_m2"), [(0.8, 0), (2, 10)])
def test_gaps_lie_between_whole_lines_and_not_in_their_turns(spacing_m, expected_m2):
    config, board = configured("tmgs"), Board()
    route = {"still_s": 0, "speed_m_per_s": 2, "line_length_m": 10, "line_spacing_m": spacing_m, "lines": 2}
    for message in process(config, simulated(config, 14, route=route, targets=[], grid={"columns": 0})):
        board.take(message)
    assert gaps_m2(board) == pytest.approx(expected_m2, rel=0.3)


@pytest.fixture(scope="module")
def one_line():
    config = configured("tmgs", "qc.gps_quality=float")
    return process(config, simulated(config, 6, route={"still_s": 0, "speed_m_per_s": 2}, targets=[]))


@pytest.mark.parametrize(
    ("recording", "fix", "covers"),
    [("recording", "float", True), ("stalled", "float", True), ("off", "float", False), ("recording", "dgps", False)],
)
def test_ground_that_is_not_recorded_or_is_placed_too_poorly_is_left_as_a_gap(one_line, recording, fix, covers):
    board = Board()
    changes = {"health": {"recording": {"state": recording}}, "gps.fix": {"quality": fix}}
    for message in one_line:
        board.take(message | changes.get(message["topic"], {"flags": ["no_rtk"]}))
    assert (gaps_m2(board) == 0) == covers


def test_the_page_does_not_stay_go_when_the_checks_themselves_fail(one_line):
    board = Board()
    for message in one_line:
        board.take(message)
    assert board.news()["health"]["verdict"] == "GO"
    board.take(on(one_line, "event")[-1] | next(Guard("checks").run(lambda: 1 / 0)).fields)
    assert board.news()["health"]["verdict"] == "NO-GO"


def test_the_map_outlives_a_restart_but_not_a_second_replay_or_another_site():
    config = configured("tmgs")
    here, there = (simulated(config, 4, route={"still_s": 0}, site={"latitude": at}) for at in (33, 35))
    board, counts = Board(), []
    for run, events in (("a", here), ("b", here), ("a", here), ("c", there)):
        for message in process(config, events, run):
            board.take(message)
        counts.append(len(board.layers["tmgs"].trail.rows()))
    assert counts[0] > 5
    assert counts == pytest.approx([counts[0], 2 * counts[0], counts[0], counts[0]], abs=1)
