from collections import Counter

import pytest

from harness.rough_surveys import GROUNDS, Plan
from hil_sim.scenario import build_scenario


@pytest.mark.parametrize("instrument", ["alltem", "emtg", "tmgs"])
def test_a_survey_drives_over_all_its_items_and_ends_when_the_cart_has_stopped(instrument):
    plan = Plan(instrument, 3, tilt=True)
    run = plan.simulated()[1]
    truth = run.truth()
    assert Counter(each["role"] for each in truth["targets"]) == {"ordnance": 8, "scrap": 8, "fragment": 30}
    speeds = run.world.route.motion([truth["duration_s"] - 3, truth["duration_s"]]).speed_m_per_s
    assert speeds.tolist() == pytest.approx([0.9, 0])


def test_every_ground_has_the_same_large_items_and_only_its_own_effects():
    grounds = {name: build_scenario(Plan("alltem", 3, False, name).scenario()[0], ["alltem"]) for name in GROUNDS}
    assert len({each.targets[:16] for each in grounds.values()}) == 1
    assert {name for name, each in grounds.items() if each.rocks.count} == {"rocks", "all", "3x-soil", "3x-relief"}
    assert grounds["3x-soil"].soil.susceptibility == 3 * grounds["soil"].soil.susceptibility > 0
    assert (grounds["soil"].terrain.relief_m, len(grounds["soil"].targets)) == (0, 16)
