"""From a few simulated lines over a test item to the settings that correct the coils' gains."""

import json
import tomllib

import numpy as np
import pytest

from hil_sim.scenario import build_scenario
from rtdaq import offline
from rtdaq.cli.calibrate_gains import calibrate_gains
from rtdaq.config import load_config
from rtdaq.errors import InputError
from rtdaq.office import gains as office
from rtdaq.record.reader import Recording
from rtdaq.simulation.offline import SimulatedRun
from rtdaq.tracking.survey import gains as tracking
from tests.running import rtdaq

ITEM = {"kind": "rod", "x_m": 0.2, "y_m": 2.0, "depth_m": 0.3, "diameter_m": 0.06, "length_m": 0.18, "dip_deg": 40}
SCENARIO = {
    "version": 1,
    "targets": [ITEM | {"azimuth_deg": 35}],
    "grid": {"columns": 0},
    "route": {"speed_m_per_s": 0.9, "line_length_m": 3, "line_spacing_m": 0.4, "turn_radius_m": 0.2, "lines": 2},
}
SURVEYS = ["alltem", "emtg", "alltem with misplaced loops", "emtg with misplaced loops"]


def simulate(folder, device, duration_s, *overrides, misplaced=False):
    build = {"gain_error": 0.04, "position_error_m": 0.003 * misplaced}
    scenario = build_scenario(SCENARIO | {"build": build}, [device])
    config = load_config(None, [device], overrides)
    run = SimulatedRun([config.instruments[device].acquisition()], scenario, duration_s)
    return offline.record_events(config, run.events(), folder), run.truth()["build"].get(device)


def unexplained(fit):
    """A target's `misfit` leaves out what errors of gain can explain, so it hardly shows them."""
    return np.linalg.norm(fit.window.levelled(fit.values[0] - fit.signals(fit.solution).sum(axis=0)))


@pytest.fixture(scope="module", params=SURVEYS)
def survey(request, tmp_path_factory):
    """With its replay, which is the slow part."""
    device = request.param.split()[0]
    folder, truth = simulate(tmp_path_factory.mktemp("gains"), device, 11, misplaced="misplaced" in request.param)
    recording = Recording(folder)
    return device, folder, truth, office.last_fits(recording, offline.recorded_config(recording), None)


@pytest.fixture
def calibrate(survey, monkeypatch, capsys):
    """The command, on a dig list whose entries are the test item's with these changes."""
    _, folder, _, ((target,), fits) = survey

    def run(changes=({},), **options):
        with monkeypatch.context() as patch:
            patch.setattr(office, "last_fits", lambda *_: ([target | each for each in changes], fits))
            calibrate_gains(folder, **options)
        return capsys.readouterr().out

    return run


def test_the_gains_match_the_true_ones_within_their_errors(survey, calibrate):
    groups = [survey[2].get(f"{part}_gains") for part in ("transmitter", "receiver", "axis")]
    true = np.concatenate([np.divide(group, np.mean(group)) for group in groups if group])
    found = json.loads(calibrate(as_json=True))
    gains, errors = np.array([(each["gain"], each["uncertainty"]) for each in found["gains"].values()]).T
    assert found["open"] == []
    assert np.abs((gains - true) / errors).max() < 2.5
    assert np.linalg.norm(gains - true) < 0.3 * np.linalg.norm(1 - true)
    assert gains.mean() == pytest.approx(1)


# What misplaced cubes leave in the fit of emtg outweighs what its gains do.
@pytest.mark.parametrize("survey", SURVEYS[:3], indirect=True)
def test_a_replay_with_the_printed_settings_fits_better_and_leaves_nothing_to_correct(survey, calibrate):
    device, folder, _, ((before,), old_fits) = survey
    text = calibrate()
    assert "the mean gain stays as it is" in text
    coils = tomllib.loads(text)[device]["coils"]
    assert coils == json.loads(calibrate(as_json=True))["coils"]
    overrides = [f"{device}.coils.{line}" for line in text.splitlines() if line[0] not in "#["]
    recording = Recording(folder)
    config = offline.recorded_config(recording).overridden(overrides)
    (after,), fits = office.last_fits(recording, config, before["id"])
    assert unexplained(fits[after["id"]]) < 0.9 * unexplained(old_fits[before["id"]])
    _, gains, _, again = office.corrected_coils(config.instruments[device], fits[after["id"]])
    assert gains == pytest.approx(1, abs=0.005)
    assert all(again[key] == pytest.approx(value, rel=0.005) for key, value in coils.items())


@pytest.mark.parametrize("survey", ["alltem"], indirect=True)
def test_a_gain_that_is_left_open_stays_as_it_is(calibrate, monkeypatch):
    errors = {coil: each["uncertainty"] for coil, each in json.loads(calibrate(as_json=True))["gains"].items()}
    monkeypatch.setattr(tracking, "OPEN_ERROR", 0.99 * max(errors.values()))
    found, worst = json.loads(calibrate(as_json=True)), max(errors, key=errors.get)
    assert worst in found["open"]
    kind, name = worst.split()
    usual = getattr(load_config(None, ["alltem"], ()).instruments["alltem"].coils, f"{kind}_turns")
    assert found["coils"][f"{kind}_turns"][name] == usual[name]
    assert np.mean([each["gain"] for each in found["gains"].values()]) == pytest.approx(1)
    assert f"{worst:<14} left open" in calibrate()


def test_lines_that_leave_every_gain_open_are_refused(calibrate, monkeypatch):
    monkeypatch.setattr(tracking, "OPEN_ERROR", 1e-5)
    with pytest.raises(InputError, match="give no gain"):
        calibrate()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ([], "has no target"),
        ([{}, {"id": "other"}], "has 2 targets: choose one with --target"),
        ([{"flags": ["unresolved"]}], "is unresolved"),
        ([{"flags": ["poor_fit"]}], "is flagged poor_fit"),
        ([{"peak_v": 1e-6}], "is too faint"),
    ],
)
def test_a_dig_list_with_no_one_good_item_is_refused(calibrate, changes, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(changes)


def test_one_of_several_targets_can_be_named(survey, calibrate):
    assert calibrate([{"id": "other"}, {}], target=f"{survey[0]}-1") == calibrate()


def test_another_instrument_is_refused(tmp_path):
    folder, _ = simulate(tmp_path, "magnetometer", 0.5)
    assert "for alltem and emtg, and this run has magnetometer" in rtdaq("calibrate", "gains", folder, status=2).stderr


def test_a_run_with_no_raw_data_is_refused(tmp_path):
    folder, _ = simulate(tmp_path, "emtg", 0.5, "record.raw=false")
    with pytest.raises(InputError, match="kept no raw data"):
        calibrate_gains(folder)
