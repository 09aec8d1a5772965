from harness.blind_grid import blind_grid, late_s, simulate, survey
from harness.scoring import all_items, dig_list, score
from rtdaq.events import Gap
from rtdaq.pipeline import Pipeline


def test_a_corner_of_the_blind_grid_is_found_placed_and_named():
    tables, duration_s = blind_grid(seed=12, rows=2, columns=1)
    duration_s *= 0.7  # Four of its five lines.
    config, run = simulate(tables, duration_s)
    log = survey(config, run.events())
    result = score(log.targets, all_items(run.world))
    (match,) = result.expected
    assert result.false + result.doubles == []
    assert max(match.errors_m) < 0.04
    assert match.shape_right
    assert late_s(log, match.item) < 1


def test_an_item_goes_out_when_the_readings_break_off_over_it():
    tables = {"route": {"still_s": 2, "speed_m_per_s": 1}, "faults": [{"kind": "unplug", "at_s": 5.8, "duration_s": 3}]}
    config, run = simulate(tables, 7.5)
    pipeline = Pipeline(config, "test")
    messages = [message for event in run.events() for message in pipeline.process(event)]
    messages += pipeline.process(Gap(0, "alltem", 580_000, 0, "unplugged"))
    assert [round(each["depth"], 1) for each in dig_list(messages)] == [0.3]
