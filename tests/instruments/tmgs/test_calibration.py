import numpy as np
import pytest

from harness.tmgs_runs import calibrate, disagreement_nt
from rtdaq.config import config_from_tables, load_config
from rtdaq.dsp.head_model import HeadModel
from rtdaq.errors import InputError
from rtdaq.files.schema import Place
from rtdaq.instruments.tmgs.calibration import SpinHead, ThermalHead, calibration_text
from tests.instruments.tmgs.surveys import armed, blocks, line_counts, of, run_stage

SPIN = calibration_text([SpinHead.of(HeadModel(), 30.0)] * 4, ["A remark."])
THERMAL = calibration_text([ThermalHead((1.0, 2.0, 3.0), 20.0)] * 4, [])


def settings_for(folder, **texts):
    for name, text in texts.items():
        (folder / name).write_text(text)
    return [f"tmgs.calibration.{name}={folder / name}" for name in texts]


def test_the_reports_heads_agree_within_2_nt_after_calibration_even_as_they_warm(tmp_path):
    spin, thermal = calibrate(tmp_path, tumble_s=25, warming_s=4)
    assert disagreement_nt([]) > 400
    assert disagreement_nt([spin, thermal], warming_c_per_h=2000) < 2
    assert disagreement_nt([spin], warming_c_per_h=2000) > 5


def test_the_config_carries_the_files_so_that_a_recording_needs_none(tmp_path):
    tables = load_config(profiles=["tmgs"], overrides=settings_for(tmp_path, spin=SPIN, thermal=THERMAL)).to_dict()
    for path in tmp_path.iterdir():
        path.unlink()
    calibration = config_from_tables(tables, Place("recording")).instruments["tmgs"].load_calibration()
    # Drift counts from the temperature of the spin.
    assert calibration.apply(np.zeros((1, 12)), np.full(4, 32.0))[0, :12] == pytest.approx([-2, -4, -6] * 4)


def test_a_file_reads_alike_in_any_letter_case(tmp_path):
    settings = settings_for(tmp_path, spin=SPIN.upper(), thermal=THERMAL.title())
    calibration = load_config(profiles=["tmgs"], overrides=settings).instruments["tmgs"].load_calibration()
    assert calibration.apply(np.zeros((1, 12)), np.full(4, 32.0))[0, :12] == pytest.approx([-2, -4, -6] * 4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (THERMAL, "is not a spin calibration"),
        (SPIN.replace("version = 1", "version = 2"), "version: is 2"),
        (SPIN[: SPIN.rindex("[[head]]")], r"has 3 \[\[head\]\] tables"),
        (SPIN.replace("angles_deg", "angels_deg"), "head.1.angels_deg: unknown key"),
        (SPIN.replace("x = [0.0, 1.0", "x = [0.0, 0.001"), "was the field given in nT"),
        (SPIN.replace("x = [0.0", "x = [nan"), "head.1.x"),
        ("", "is not a spin calibration"),
    ],
)
def test_a_wrong_file_is_refused_with_the_config(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load_config(profiles=["tmgs"], overrides=settings_for(tmp_path, spin=text))


def test_a_thermal_calibration_without_thermometers_is_flagged(tmp_path):
    results = run_stage([armed(), *blocks(line_counts([], 0.5))], settings=settings_for(tmp_path, thermal=THERMAL))[0]
    assert all("no_temperature" in tensor.flags for tensor in of("mag.tensor", results))
    assert [event.fields["code"] for event in of("event", results)] == ["no_temperature"]
