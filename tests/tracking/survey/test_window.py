import numpy as np

from rtdaq.instruments.alltem.geometry import cube
from rtdaq.instruments.alltem.profile import PROFILE
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.store import SoundingStore
from rtdaq.tracking.survey.window import Windows
from tests.tracking.survey.made_up import Cube


def test_thinning_keeps_every_drive():
    track = Cube().track((-0.2, 0.0, 0.2), 2, 0.125)
    store, policy = SoundingStore(track.copy()), Policy("em", 1e5, 5e-4, most_readings=7 * len(track) // 3)
    store.add(track)
    window = Windows(cube(PROFILE, 1e5), policy, store).around([(np.array([0, 1.0, 0]), 1.3)], 1.3)
    np.testing.assert_allclose(np.bincount(window.soundings.drives), [len(track) / 9] * 3, atol=3)
