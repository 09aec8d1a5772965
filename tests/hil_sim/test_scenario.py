import re
from datetime import UTC, datetime
from pathlib import Path

import pytest

from hil_sim.rigs import rig_names
from hil_sim.scenario import build_scenario, load_scenario
from hil_sim.world import World
from rtdaq.errors import InputError


def load(tmp_path, text):
    (tmp_path / "field.toml").write_text(text)
    return load_scenario(tmp_path / "field.toml", ["alltem"])


def test_a_file_is_laid_over_the_default(tmp_path):
    scenario = load(tmp_path, "seed = 7\nstart = 2030-01-01T02:00:00+02:00\n[alltem.noise]\nmains_v = 0.1")
    default = load_scenario(None, ["alltem"])
    assert (scenario.seed, scenario.start) == (7, datetime(2030, 1, 1, tzinfo=UTC))
    assert (scenario.targets, scenario.grid) == (default.targets, default.grid)
    assert scenario.rigs["alltem"].noise.mains_v == 0.1
    assert scenario.rigs["alltem"].noise.white_v == default.rigs["alltem"].noise.white_v


@pytest.mark.parametrize(
    ("table", "items"), [({"targets": []}, 0), ({"targets": [{}]}, 1), ({"grid": {"columns": 2}}, 6)]
)
def test_saying_what_is_buried_removes_the_default_items(table, items):
    assert len(World(build_scenario(table, ["alltem"])).targets) == items


def test_a_log_is_found_beside_its_scenario(tmp_path):
    (tmp_path / "gps.log").write_bytes(b"# A header\n\xb5b\xff$GPZDA,235959.50,31,12,2024,,*00\n$GPGGA,000000.00,\n")
    world = World(load(tmp_path, "[receiver]\nlog = 'gps.log'\njitter_s = 0"))
    assert world.scenario.start == datetime(2024, 12, 31, 23, 59, 59, 250_000, UTC)
    assert [time_s for time_s, _, _ in world.serial(9)] == pytest.approx([0.27, 0.77])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2\nnovelty = 1", "version: is 2, and this rtdaq reads scenario format 1 at most"),
        ("Version = '2'", "version: is '2', and this rtdaq reads scenario format 1 at most"),
        ("[altem]", "altem: unknown key; did you mean 'alltem'?"),
        ("[route]\nspeed_m_per_s = -1", "route.speed_m_per_s: must be a number that is at least 0"),
        ("[alltem.noise]\nwhite = 1", "alltem.noise.white: unknown key; did you mean 'white_v'?"),
        ("[[targets]]\n[[targets]]\nkind = 'cube'", 'targets.2.kind: must be one of "ball"'),
        ("[[targets]]\nkind = 'rod'\nlength_m = 0.05", "targets.1: length_m must be above diameter_m"),
        ("[receiver]\nsentences = ['GGX']", "receiver: sentences: 'GGX' is unknown"),
        ("[receiver]\nlog = 'absent.log'", "receiver.log: cannot read"),
        ("[grid]\nrows = 9999\ncolumns = 9999", "grid: rows × columns must be at most"),
        ("start = 1900-01-01T00:00:00Z", "start must be in the years"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(f"field.toml: {message}")):
        load(tmp_path, text)


def test_an_unknown_instrument_is_refused():
    with pytest.raises(InputError, match="no instrument 'altem'; did you mean 'alltem'"):
        load_scenario(None, ["altem"])


def test_all_instruments_can_share_one_world():
    world = World(load_scenario(None, rig_names()))
    assert [name for name in rig_names() if not world.rig(name).signals] == ["magnetometer"]  # It has no board.


def test_the_manuals_examples_load(tmp_path):
    (tmp_path / "plan.csv").write_text("latitude,longitude\n32.9,-114.3\n32.9001,-114.3\n")
    manual = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text()
    examples = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert examples
    for example in examples:
        World(load(tmp_path, example))
