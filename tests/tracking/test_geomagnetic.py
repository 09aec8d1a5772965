import numpy as np
import pytest

from rtdaq.tracking.models.geomagnetic import main_field


def at(date):
    return int(np.datetime64(date, "ns").astype(int))


@pytest.mark.parametrize(
    ("latitude", "longitude", "expected"),
    [(80, 0, (55_000.1, 83.14, -1.28)), (0, 120, (41_104.9, -15.42, 0.16)), (-80, -120, (55_120.6, -72.20, 69.36))],
)
def test_the_field_is_that_of_the_published_test_values_of_wmm2020(latitude, longitude, expected):
    field = main_field(latitude, longitude, at("2020-01-02"))
    assert field.strength_nt == pytest.approx(expected[0], abs=1)
    assert field[1:3] == pytest.approx(expected[1:], abs=0.01)


@pytest.mark.parametrize(("time_ns", "year"), [(at("1995-01-01"), 2010), (at("2060-01-01"), 2030), (None, 2025)])
def test_a_date_beyond_the_models_takes_their_nearest(time_ns, year):
    assert main_field(52, 10, time_ns).year == year
