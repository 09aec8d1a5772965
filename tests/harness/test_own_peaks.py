import pytest

from harness.own_peaks import own_peaks, threshold
from harness.simulated import process, simulated
from rtdaq.readings import READINGS


@pytest.mark.parametrize(
    ("instrument", "quiet"),
    [("alltem", {"noise": {"scale": 0}}), ("emtg", {"noise": {"scale": 0}}), ("tmgs", {"heads": "ideal"})],
)
def test_an_items_own_peak_is_what_the_instrument_reads_over_it(instrument, quiet):
    rod = {"kind": "rod", "x_m": 0.2, "y_m": 3, "depth_m": 0.3, "diameter_m": 0.06, "azimuth_deg": 40, "dip_deg": 30}
    route = {"still_s": 2, "speed_m_per_s": 0.9}
    config, run = simulated(
        instrument, {"targets": [rod], "items": {"extended": True}, "route": route, instrument: quiet}, 8
    )
    readings = [each for each in process(config, run.events()) if each["topic"] in READINGS]
    read = max(READINGS[each["topic"]].signal(each) for each in readings) / (1e3 if instrument == "alltem" else 1)
    profile = config.instruments[instrument]
    assert own_peaks(profile, run.world, 8) == {0: pytest.approx(read, rel=0.05)}
    assert read > threshold(profile)
