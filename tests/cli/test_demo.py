"""Which ground the commands that start the simulator ask it for."""

from pathlib import Path

import pytest

from hil_sim.scenario import load_scenario
from rtdaq.cli import run


@pytest.mark.parametrize(
    ("command", "options", "rough"),
    [(run.demo, {}, True), (run.demo, {"scenario": Path("own.toml")}, False), (run.run, {"sim": True}, False)],
)
def test_only_the_demo_with_no_scenario_drives_on_rough_ground(command, options, rough, tmp_path, monkeypatch):
    asked = {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run, "_run", lambda *_, **keywords: asked.update(keywords))
    Path("own.toml").write_text("seed = 2\n")
    command(**options)
    assert (load_scenario(asked["scenario"], ["alltem"]).terrain.relief_m > 0) == rough
