import json

import pytest
from msgspec import structs

from harness.clock_scenarios import Scenario
from rtdaq.cli.calibrate_pps import calibrate_pps
from rtdaq.config import load_config
from rtdaq.errors import InputError
from rtdaq.offline import new_header
from rtdaq.record.writer import RunWriter


def record(folder, world):
    config = load_config()
    with RunWriter(structs.replace(config.record, directory=str(folder)), new_header(config)) as writer:
        for event in world.events():
            writer.event(structs.replace(event, device="alltem") if hasattr(event, "device") else event)
    return folder


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return record(tmp_path_factory.mktemp("run"), Scenario(duration_s=60, block_s=1, amplitude_v=4.7, tau_s=0.052))


def test_it_prints_the_calibration(recording, capsys):
    calibrate_pps(recording, as_json=True)
    result = json.loads(capsys.readouterr().out)
    assert (result["amplitude_v"], result["tau_s"]) == pytest.approx((4.7, 0.052), rel=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        None,
        "# mine\n[gps]\nbaud = 9600\n",
        "# mine\n[ALLTEM.pps]\nTau_s = 0.03\n",
        "# mine\n[alltem]\npps.tau_s = 0.03\n",
    ],
)
def test_it_writes_the_settings_and_keeps_the_rest_of_a_config(recording, tmp_path, text):
    path = tmp_path / "cart.toml"
    if text:
        path.write_text(text)
    calibrate_pps(recording, write=path)
    pps = load_config(path).instruments["alltem"].pps
    assert (pps.amplitude_v, pps.tau_s) == pytest.approx((4.7, 0.052), rel=1e-3)
    assert path.read_text().startswith((text or "").partition("=")[0])


def test_a_broken_config_is_left_alone(recording, tmp_path):
    path = tmp_path / "cart.toml"
    path.write_text("[gps\n")
    with pytest.raises(InputError, match="not valid TOML"):
        calibrate_pps(recording, write=path)
    assert path.read_text() == "[gps\n"


def test_a_recording_without_the_input_is_refused(tmp_path):
    with pytest.raises(InputError, match="no raw samples of a `pps` input"):
        calibrate_pps(record(tmp_path, Scenario(duration_s=2, counter_step=1)))


@pytest.mark.parametrize(
    "text",
    [
        "My cart\n[gps]\nlag_s = 0,5\n[alltem]\nmains_hz = 50\n",
        "# My cart\nalltem.mains_hz = 50\ngps.lag_s = 0.5\n",
        "# My cart\nalltem = {mains_hz = 50}\ngps = {lag_s = 0.5}\n",
        "# My cart\n[alltem.daq]\n[gps]\nlag_s = 0.5\n[alltem]\nmains_hz = 50\n",
    ],
)
def test_it_writes_into_a_config_of_any_form_that_can_be_read(recording, tmp_path, text):
    path = tmp_path / "cart.toml"
    path.write_text(text)
    calibrate_pps(recording, write=path)
    config = load_config(path)
    assert (config.gps.lag_s, config.instruments["alltem"].mains_hz) == (0.5, 50)
    assert config.instruments["alltem"].pps.tau_s == pytest.approx(0.052, rel=1e-3)
    assert path.read_text().startswith("# My cart\n")
