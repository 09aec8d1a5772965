import subprocess
import sys

import numpy as np
import pytest

from rtdaq.errors import InputError
from tests.instruments.alltem.signals import CYCLE, PERIOD, SLOT, profile


def test_the_drive_is_one_cycle_that_switches_coils_at_zero_current():
    drive = profile().acquisition().drive
    assert drive.coil.tolist() == [0] * SLOT + [1] * SLOT + [2] * SLOT
    assert len(drive.amps) == CYCLE
    assert drive.amps[::SLOT].tolist() == [0, 0, 0]
    assert (drive.amps.max(), drive.amps.min()) == pytest.approx((8, -8), rel=1e-3)
    assert np.abs(drive.amps - np.roll(drive.amps, 1)).max() == pytest.approx(32 / PERIOD)


def test_reads_end_with_a_slots_settling_unless_a_length_is_set():
    default, chosen = profile().acquisition(), profile(daq={"block_s": 0.01}).acquisition()
    assert (default.first_block_samples, default.block_samples) == (3 * PERIOD, SLOT)
    assert (chosen.first_block_samples, chosen.block_samples) == (1000, 1000)


@pytest.mark.parametrize(
    ("table", "period", "stack"),
    [
        ({}, 1111, 9),
        ({"mains_hz": 50}, 1333, 9),
        ({"mains_hz": 50, "period_samples": 800}, 800, 10),
        ({"mains_hz": 0, "stack_periods": 8}, 1111, 8),
        ({"daq": {"rate_hz": 102_400}}, 1138, 9),
    ],
)
def test_the_period_and_stack_follow_from_the_mains(table, period, stack):
    schedule = profile(**table).schedule()
    assert (schedule.period_samples, schedule.stack_periods) == (period, stack)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"stack_periods": 8}, "do not cancel 60 Hz mains: set stack_periods = 9"),
        ({"period_samples": 1667}, "do not cancel 60 Hz mains: choose period_samples"),
        ({"daq": {"rate_hz": 1000}}, "64 to 20000 samples, not 11"),
        ({"settle_periods": 1000}, "at most 1000000"),
        ({"picks": {"late_s": 0.006}}, "picks.late_s must lie between"),
        ({"filters": {"smoothing_samples": 30}}, "picks.early_s must lie between .* reach 30 samples"),
        ({"picks": {"early_s": 0.0052}}, "must come before"),
        ({"picks": {"early_gate_s": [0.001, 0.004]}}, "early gate must end before"),
        ({"picks": {"late_gate_s": [0.005, 0.004]}}, "start before they end"),
        ({"filters": {"despike_samples": 4}}, "must be odd"),
        ({"filters": {"band_stop_hz": [5000, 3000]}}, "lower edge first"),
        ({"filters": {"chain": "report", "low_pass_hz": 50_000}}, "low_pass_hz must be below half"),
        ({"transmitter": {"select_lines": ["Dev3/port0/line0"]}}, "three lines"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(table, message):
    with pytest.raises(InputError, match=message):
        profile(**table)


def test_the_stage_runs_without_scipys_filters_or_optimizers():
    script = (
        "import sys; from tests.instruments.alltem.signals import cycles, read;"
        "read(cycles(1), filters={'chain': 'report'}); "
        "sys.exit('scipy.signal' in sys.modules or 'scipy.optimize' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=__file__.rsplit("/tests/", 1)[0])
