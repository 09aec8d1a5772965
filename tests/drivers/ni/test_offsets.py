from dataclasses import replace

import numpy as np
import pytest

from rtdaq.drivers.ni.probe import probe
from rtdaq.drivers.settings import OffsetSettings
from rtdaq.errors import InputError
from rtdaq.events import Armed, Block, Offset
from rtdaq.timing.settings import PpsSettings
from tests.drivers.ni.cart import Run, boards, passive_plan


def offset_plan(convert_hz=16_000.0):
    plan = passive_plan(saw="Dev1/ai0", time="Dev1/ai1")
    return replace(plan, offsets=OffsetSettings(0.2, {"time": "Dev2/ao7"}), convert_hz=convert_hz)


def test_a_ramp_through_many_ranges_comes_out_straight():
    def has_crossed_ranges():
        volts = run.volts("time")[0]
        return volts[np.abs(volts) < 10].max(initial=0) > 0.6

    with boards(offset_plan()) as cart, Run(cart.plan) as run:
        run.until(lambda: len(run.of(Offset)) >= 3 and run.of(Block) and has_crossed_ranges())
        run.until_blocks(3)
    channel = run.of(Armed)[0].channels[1]
    assert channel.delay_s == pytest.approx(-62.5e-6)
    volts, samples = run.volts("time")
    good = np.abs(volts) < 10  # A loaded machine may let the ramp reach a rail.
    assert np.ptp(volts[good]) > 0.4
    straight_v = np.polyval(np.polyfit(samples[good], volts[good], 1), samples[good])
    assert np.abs(volts[good] - straight_v).max() < 5 * channel.scaling[1] < 40e-6
    assert run.tiled_samples() == volts.size


def test_a_convert_clock_too_slow_for_the_channels_is_refused():
    with boards(offset_plan(1000.0)) as cart, pytest.raises(InputError, match="too slow for 2 channels"):
        probe(cart.plan, PpsSettings())
