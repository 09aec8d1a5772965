from pathlib import Path

import pytest

import rtdaq.instruments.mtads
from rtdaq.cli.hardware import check
from rtdaq.config import load_config
from rtdaq.errors import InputError
from rtdaq.instruments.profile import profile_names
from rtdaq.plausibility import questions

AIRBORNE = Path(rtdaq.instruments.mtads.__file__).with_name("airborne.toml")


def asked(*settings):
    profile = settings[0].partition(".")[0]
    return questions(load_config(None, [profile] if profile in profile_names() else [], settings))


@pytest.fixture
def checked(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("rtdaq.drivers.ni.probe.probe", lambda *_: ["no boards were asked"])

    def checked(text):
        (tmp_path / "cart.toml").write_text(text)
        check(tmp_path / "cart.toml", overrides=["gps.port="])
        return capsys.readouterr()

    return checked


def test_no_default_is_questioned():
    assert questions(load_config(profiles=profile_names())) == []
    assert questions(load_config(AIRBORNE)) == []


@pytest.mark.parametrize("profile", sorted(set(profile_names()) - {"locator"}))
@pytest.mark.parametrize("key", ["height_m", "offset_m"])
@pytest.mark.parametrize("scale", [100, 1000])
def test_every_profiles_own_sizes_are_refused_in_centimetres_and_millimetres(checked, profile, key, scale):
    metres = load_config(profiles=[profile]).to_dict()[profile][key]
    typed = [scale * part for part in metres] if key == "offset_m" else scale * metres
    with pytest.raises(InputError, match=rf"{profile}\.{key}.* unit is metres"):
        checked(f"[{profile}]\n{key} = {typed}")


@pytest.mark.parametrize(
    ("setting", "impossible", "said"),
    [
        ("emtg.height_m=20", True, "If 20 is in centimetres, write 0.2"),
        ("alltem.height_m=2.3", False, "more than 2 m is unusual"),
        ("tmgs.offset_m=0,-1400,-0.7", True, "If 1400 is in millimetres, write 1.4"),
        ("tmgs.offset_m=0,-1.4,0.73", True, "antenna below the ground"),
        ("mtads.height_m=25", True, "If the array flies"),
        ("mtads.console_b.sensors_m=[[25,0,0],[50,0,0]]", True, "write 0.5"),
        ("mtads.altimeter.scale_m=100", True, "metres"),
        ("mtads.signal.range_nt=20,100", True, "nanotesla"),
        ("pose.tow_bar_m=45", True, "write 0.45"),
        ("qc.swath_m=75", True, "write 0.75"),
        ("qc.spacing_m=20", False, "write 0.2"),
        ("locator.heads.baseline_m=6", False, "metres"),
        ("locator.stations=[{position_m=[0,1500,0]}]", False, "stations.1.position_m"),
        ("alltem.targets.threshold_v=0.5", False, "volts: is it not nearer to 0.0005"),
        ("locator.heads.nt_per_v=7", False, "nanotesla per volt"),
    ],
)
def test_a_number_in_the_wrong_unit_is_questioned_by_its_key(setting, impossible, said):
    [question] = asked(setting)
    assert question.text.startswith(setting.partition("=")[0])
    assert (question.impossible, said in question.text) == (impossible, True)


@pytest.mark.parametrize(
    "settings",
    [
        ("mtads.height_m=12", "mtads.altimeter.port=/dev/ttyS1", "mtads.offset_m=0,-5,-20"),
        ("mtads.height_m=8", "mtads.console_a.sensors_m=[[-6,0,0],[0,0,0]]"),
        ("alltem.offset_m=0.3,-4,-1.8", "pose.tow_bar_m=4"),
        ("alltem.offset_m=0,1,0.2",),
        ("pose.beacon.origin_m=757000,3638000,120", "qc.time_uncertainty_s=1"),
    ],
)
def test_a_real_cart_or_aircraft_is_not_questioned(settings):
    assert asked(*settings) == []


@pytest.mark.parametrize("text", ["", "# To do\nversion = 1\n", "[gps]\n[pose.beacon]\n"])
def test_an_empty_config_is_questioned(checked, text):
    said = checked(text)
    assert "is valid" not in said.out
    assert "is empty, so alltem would run" in said.err


@pytest.mark.parametrize("text", ["[tmgs]", "[gps]\nbaud = 9600"])
def test_a_short_config_is_not(checked, text):
    said = checked(text)
    assert ("is valid." in said.out, said.err) == (True, "")


def test_an_unusual_size_is_a_warning(checked):
    said = checked("[tmgs]\nheight_m = 2.2")
    assert "is valid, but see 1 question" in said.out
    assert "tmgs.height_m is 2.2, and its unit is metres" in said.err
