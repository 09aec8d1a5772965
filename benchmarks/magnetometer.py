"""The magnetometer on a real survey, Block1 in ../shared/data, and on a generated drone flight.

python -m benchmarks.magnetometer [real] [added] [live] [played] [speed] [flight]
"""

import os
import pty
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import rtdaq
from benchmarks.magarrow_log import HOUR_S, RATE_HZ, write_magarrow
from benchmarks.outcome import conclude_parts
from harness import block1
from harness import magnetometer_runs as runs
from harness.outcome import Outcome
from harness.scoring import dig_list, items_at, score
from harness.terminal import Terminal
from rtdaq.arrays import Floats
from rtdaq.messages import Message
from rtdaq.offline import replay
from rtdaq.record.reader import Recording
from rtdaq.record.verify import verify

BLOCK1 = Path(__file__).resolve().parents[2] / "shared" / "data" / "surveys" / "Block1.stn"
RTDAQ = [sys.executable, "-m", "rtdaq"]
SEEDS = (101, 102, 103)
PLAYED_FROM_LINE = 20
SCRATCH = tempfile.TemporaryDirectory(prefix="rtdaq-")
FOLDER = Path(SCRATCH.name)


def _targets(path: Path, *settings: str) -> list[Message]:
    return dig_list(runs.recorded(runs.imported(path, *settings, directory=FOLDER), "target"))


def _lag_s() -> float:
    messages = runs.recorded(runs.imported(BLOCK1, *block1.SETTINGS, directory=FOLDER), "event")
    return float(runs.on(messages, "event", kind="correction", name="lag")[0]["size"])


def real() -> Iterator[Outcome]:
    walk, run = block1.Walk.read(BLOCK1), Recording(runs.imported(BLOCK1, *block1.SETTINGS, directory=FOLDER))
    for off in ((), ("lag",), ("heading",), ("lag", "heading")):
        messages = list(replay(run, [f"magnetometer.corrections.{name}=false" for name in off]))
        lagged = walk.lagged(runs.on(messages, "event", kind="correction", name="lag")[0]["size"] or 0.0)
        targets, picks = dig_list(messages), lagged.picks()
        fits = np.array([lagged.fit(pick) for pick in picks])
        found = len(score(targets, items_at(np.column_stack((picks, np.zeros(len(picks)))))).found)
        apart_m = score(targets, items_at(fits)).median_m
        text = (
            f"switched off: {' and '.join(off) or 'nothing'}; {found} of {len(picks)} anomalies have a target, a "
            f"median {100 * apart_m:.1f} cm from SciPy's fit; {len(targets)} targets, "
            f"{sum('poor_fit' in each['flags'] for each in targets)} poor, "
            f"{sum('unresolved' in each['flags'] for each in targets)} unresolved; "
            f"lines differ by {runs.on(messages, 'event', kind='line_mismatch')[0]['after_nt']:.1f} nT"
        )
        yield text, found >= 0.95 * len(picks) and apart_m <= 0.05


def added() -> Iterator[Outcome]:
    walk, lag_s = block1.Walk.read(BLOCK1), _lag_s()
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        spots, state = walk.quiet_spots(40, rng), rng.bit_generator.state
        seeded, dipoles = walk.with_dipoles(spots, rng)
        rng.bit_generator.state = state
        staggered = walk.lagged(lag_s).with_dipoles(spots, rng)[0]
        table = seeded.only(seeded.lines % 2 == 0).write_lower_table(FOLDER / "table")
        for form, targets in (
            ("the console's file", _targets(seeded.write_into(BLOCK1, FOLDER / "stn"), *block1.SETTINGS)),
            ("with the survey's lag", _targets(staggered.write_into(BLOCK1, FOLDER / "stn"), *block1.SETTINGS)),
            ("x,y,field on 1 m lines", _targets(table, "magnetometer.height_m=0.4", *block1.EARTH)),
        ):
            # The site's own anomalies have no truth, so the targets that are left over are not false.
            result = score(targets, items_at(dipoles))
            missed = [[round(each.item[key], 2) for key in ("easting", "northing", "depth")] for each in result.missed]
            text = (
                f"seed {seed}, {form}: {len(result.found)} of 40, {len(result.doubles)} doubles, median "
                f"{100 * result.median_m:.1f} cm, worst {100 * result.worst_m:.0f} cm; missed: {missed}"
            )
            yield text, not result.missed and result.median_m <= 0.05


def _compared(ten: block1.Walk, settings: list[str], targets: list[Message]) -> tuple[list[Message], Floats]:
    """The targets of these lines as a file, and how far each is from a live one."""
    expected = _targets(ten.write_table(FOLDER / "ten"), *settings)
    result = score(targets, items_at(block1.positions_of(expected) + np.array([*block1.ORIGIN, 0])))
    return expected, np.hypot(*result.offsets_m[:, :2].T)


def live() -> Iterator[Outcome]:
    """Every ten lines in turn, as serial bytes through the pipeline in simulated time."""
    walk, settings = block1.Walk.read(BLOCK1), [*block1.SETTINGS, f"magnetometer.corrections.lag_s={_lag_s()}"]
    for first in range(0, 160, 10):
        ten = walk.ten_lines(first)
        targets = dig_list(runs.live(block1.as_played(ten), *settings))
        expected, apart_m = _compared(ten, settings, targets)
        others = [
            f"{each.get('peak_nt') or 0:.0f}" for each, away_m in zip(expected, apart_m, strict=True) if away_m > 0.15
        ]
        text = f"lines {first} on: {len(expected) - len(others)} of {len(expected)} within 15 cm; {len(targets)} live"
        yield text + (f"; the others' peaks in nT: {', '.join(others)}" if others else ""), not others


def played() -> Iterator[Outcome]:
    """Ten lines in real time, through pseudo-terminals into the daemon. It takes nine minutes."""
    ten = block1.Walk.read(BLOCK1).ten_lines(PLAYED_FROM_LINE)
    settings = [*block1.SETTINGS, f"magnetometer.corrections.lag_s={_lag_s()}"]
    stream, heard = f"ipc://{FOLDER}/stream", []
    ports = [f"gps.port={FOLDER}/gps", f"magnetometer.port={FOLDER}/magnetometer"]
    command = ["run", "--profile=magnetometer", f"--pub={stream}", f"--control={stream}-c", f"--record={FOLDER}/live"]
    with ExitStack() as stack:
        terminals = {name: stack.enter_context(Terminal(FOLDER / name)) for name in ("gps", "magnetometer")}
        words = [*RTDAQ, *command, *(f"--set={each}" for each in (*settings, *ports))]
        stack.callback(stack.enter_context(subprocess.Popen(words, stdout=subprocess.DEVNULL)).terminate)
        messages = stack.enter_context(rtdaq.subscribe(stream, "health", "target", timeout_s=30))
        next(messages)
        player = threading.Thread(target=block1.play, args=(block1.as_played(ten), terminals))
        player.start()
        while player.is_alive():
            heard.append(next(messages))
    targets = dig_list(heard)
    expected, apart_m = _compared(ten, settings, targets)
    text = f"{len(targets)} targets while it played, {len(expected)} from the file; worst {100 * apart_m.max():.1f} cm"
    yield text, len(targets) == len(expected) and apart_m.max() <= 0.15


def _timed(*words: object) -> tuple[float, float, bytes]:
    """A command's seconds, its peak memory in MB, and what it showed on a terminal."""
    near, far = pty.openpty()
    start_s, shown = time.perf_counter(), b""
    environment = os.environ | {"TERM": "xterm"}
    process = subprocess.Popen([*RTDAQ, *map(str, words)], stdout=subprocess.DEVNULL, stderr=far, env=environment)
    os.close(far)
    try:
        while data := os.read(near, 65536):
            shown += data
    except OSError:  # The command has ended.
        os.close(near)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert not process.returncode, shown[-2000:]
    return time.perf_counter() - start_s, usage.ru_maxrss * 1024 / 1e6, shown


def speed() -> Iterator[Outcome]:
    survey_s = float(np.ptp(block1.Walk.read(BLOCK1).seconds))
    import_s = _timed("import", BLOCK1, "-o", FOLDER / "speed", *(f"--set={each}" for each in block1.SETTINGS))[0]
    replay_s = _timed("replay", FOLDER / "speed", "--json")[0]
    for what, seconds in (("import", import_s), ("replay", replay_s), ("both together", import_s + replay_s)):
        yield f"{what}: {seconds:.1f} s, {survey_s / seconds:.0f} times real time", survey_s / seconds >= 500


def flight() -> Iterator[Outcome]:
    """Generated MagArrow logs of six minutes and of an hour."""
    costs_s = []
    for seconds in (HOUR_S // 10, HOUR_S):
        write_magarrow(log := FOLDER / "flight", seconds)
        took_s, peak_mb, shown = _timed("import", log, "-o", run := FOLDER / f"flight-{seconds}")
        costs_s.append(took_s)
        readings = verify(Recording(run)).messages["mag.total"]
        text = f"{readings:,} readings in {took_s:.0f} s, with a peak of {peak_mb:.0f} MB"
        yield text, readings == seconds * RATE_HZ and peak_mb < 500 and b"Finding targets" in shown
    yield f"ten times the rows took {costs_s[1] / costs_s[0]:.1f} times the time", costs_s[1] <= 12 * costs_s[0]


if __name__ == "__main__":
    with SCRATCH:
        conclude_parts(real, added, live, played, speed, flight, data="Block1 is real; its added dipoles are not.")
