import numpy as np
import pytest

from rtdaq.tracking.survey.store import ReadingStore

POSITIONS = np.random.default_rng(0).uniform(-5, 5, (2000, 3)) + np.array([5e5, 4e6, 0])
SAMPLES = np.arange(2000.0)


@pytest.mark.parametrize("radius_m", [0.7, 2.5, 1e9])
def test_it_finds_what_a_full_scan_of_the_latest_readings_finds(radius_m):
    store = ReadingStore(1, spacing_m=0, capacity=700)
    for part in np.array_split(np.arange(2000), 7):
        store.add(SAMPLES[part], POSITIONS[part], -SAMPLES[part, None])
    near = np.linalg.norm((POSITIONS - POSITIONS[1500])[:, :2], axis=1) <= radius_m
    wanted = near & (SAMPLES >= 1300) & (SAMPLES <= 1900)
    positions, rows = store.around(POSITIONS[1500], radius_m, until_sample=1900)
    assert len(store) == 700
    np.testing.assert_array_equal(positions, POSITIONS[wanted])
    np.testing.assert_array_equal(rows[:, 0], -SAMPLES[wanted])


def test_standing_still_and_unknown_positions_add_nothing():
    store = ReadingStore(1)
    positions = np.zeros((2000, 3))
    positions[::3] = np.nan
    store.add(SAMPLES, positions, SAMPLES[:, None])
    assert store.around(np.zeros(3), 1)[1].tolist() == [[1]]
    assert store.around(np.full(3, np.nan), 1)[1].shape == (0, 1)
