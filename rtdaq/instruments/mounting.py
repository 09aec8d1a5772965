"""An instrument's poses, as the survey engine takes them."""

from rtdaq.arrays import Floats, Records
from rtdaq.instruments.profile import BoardProfile
from rtdaq.tracking.survey.engine import Engine


def on_cart(
    engine: Engine, profile: BoardProfile, samples: Floats, position: Floats, rotation: Floats, uncertainty_m: Floats
) -> Records:
    """Soundings from these poses of the instrument's centre, with their values still to be filled in."""
    soundings, (right, forward, up) = engine.blank(len(samples)), profile.offset_m
    soundings["sample"], soundings["uncertainty_m"] = samples, uncertainty_m
    soundings["position"], soundings["rotation"] = position, rotation
    soundings["antenna_m"], soundings["foot_m"] = (-right, -forward, -up), (-right, -forward, -profile.height_m)
    return soundings
