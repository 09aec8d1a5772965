import numpy as np
import pytest

from rtdaq.tracking.survey.store import SoundingStore, blank_soundings


@pytest.mark.parametrize("corner", [(5e5, 4e6, 0), (0, 0, 0)], ids=["UTM", "about the origin"])
@pytest.mark.parametrize("radius_m", [0.7, 2.5, 1e9])
@pytest.mark.parametrize("capacity", [700, 3000])
def test_it_finds_what_a_full_scan_of_the_latest_soundings_finds(capacity, radius_m, corner):
    soundings, store = blank_soundings(2000, 1, 1), SoundingStore(blank_soundings(capacity, 1, 1))
    soundings["position"] = np.random.default_rng(0).uniform(-5, 5, (2000, 3)) + corner
    soundings["sample"] = np.arange(2000)
    for part in np.array_split(soundings, 7):
        store.add(part)
    latest, place = soundings[-capacity:], soundings["position"][1500]
    wanted = latest[np.linalg.norm((latest["position"] - place)[:, :2], axis=1) <= radius_m]
    slots, offsets = store.around(place, radius_m)
    np.testing.assert_array_equal(store.take(slots), wanted)
    np.testing.assert_array_equal(offsets, (wanted["position"] - place)[:, :2])


def test_ground_whose_soundings_have_all_gone_is_empty():
    soundings, store = blank_soundings(30, 1, 1), SoundingStore(blank_soundings(10, 1, 1))
    soundings["position"][:, 0] = np.arange(30)
    store.add(soundings)
    slots, offsets = store.around(np.zeros(3), 15)
    assert (len(store.take(slots)), offsets.shape) == (0, (0, 2))
