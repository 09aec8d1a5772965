"""The size and the time scales of the simulated receiver's errors, on a cart that stands still."""

from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import hil_sim
from hil_sim.gnss.receiver import _epochs
from hil_sim.scenario import build_scenario
from hil_sim.world import World
from rtdaq.errors import InputError
from rtdaq.files.schema import read_toml

ROUGH = read_toml(Path(hil_sim.__file__).parent / "scenarios" / "rough.toml")["receiver"]


def errors_m(receiver):
    """North and up, once a second for an hour."""
    scenario = build_scenario({"receiver": receiver | {"rate_hz": 1}, "route": {"still_s": 3600}}, ["tmgs"])
    world = World(scenario)
    epochs = _epochs(scenario.receiver, world.route, world.site, scenario.seed, 0)
    places = np.array([(110_900 * epoch.latitude, epoch.height_m) for _, epoch in islice(epochs, 3600)])
    return places - places.mean(axis=0)


def memory(errors):
    """The correlation from one second to the next."""
    return np.corrcoef(errors[1:, 1], errors[:-1, 1])[0, 1]


def test_on_rough_ground_it_errs_by_a_centimetre_across_and_two_in_height():
    assert errors_m(ROUGH).std(axis=0) == pytest.approx([0.01, 0.02], rel=0.1)


def test_each_setting_does_what_it_says():
    assert memory(errors_m({"white_share": 1})) == pytest.approx(0, abs=0.06)
    assert memory(errors_m({"white_share": 0, "wander_periods_s": [6, 6]})) == pytest.approx(0.5, abs=0.01)
    assert errors_m({"vertical_ratio": 3})[:, 1] == pytest.approx(2 * errors_m({})[:, 1], abs=1e-9)


def test_a_period_of_nothing_is_refused():
    with pytest.raises(InputError, match="wander_periods_s"):
        build_scenario({"receiver": {"wander_periods_s": [0, 10]}}, ["tmgs"])
