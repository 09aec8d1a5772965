"""The cube's coils, as the fits take them."""

from rtdaq.instruments.alltem.channels import AXES, COMBINATIONS
from rtdaq.instruments.alltem.section import AlltemSection
from rtdaq.instruments.alltem.settings import CoilSettings
from rtdaq.tracking.models.induction import MU0, Coils, Drive, Loop

_CORNERS = {"E": (1, 1), "F": (-1, 1), "G": (-1, -1), "H": (1, -1)}


def cube(profile: AlltemSection, rate_hz: float) -> Coils:
    """Scaled so that an item gives volts of `gated`, at the set current, for m³ of polarizability."""
    coils = profile.coils
    a_per_s = 4 * profile.transmitter.current_a * rate_hz / profile.schedule().period_samples
    drives = []
    for normal, axis in enumerate(AXES):
        # At a corner the slope changes by twice its size.
        turns = 2 * MU0 * a_per_s * coils.transmitter_turns[axis]
        transmitter = Loop((0.0, 0.0, 0.0), normal, coils.transmitter_side_m, turns)
        drives.append(Drive([transmitter], [_receiver(coils, name, axis) for name in COMBINATIONS[axis].values()]))
    return Coils(drives, profile.height_m)


def _receiver(coils: CoilSettings, name: str, axis: str) -> list[Loop]:
    turns = coils.receiver_turns[name]
    if name == "M":
        return [Loop((0.0, 0.0, s * coils.large_height_m), 2, coils.large_side_m, s * turns) for s in (1, -1)]
    if name in _CORNERS:
        x, y = (sign * coils.corner_offset_m for sign in _CORNERS[name])
        return [Loop((s * x, s * y, s * coils.corner_height_m), 2, coils.small_side_m, s * turns) for s in (1, -1)]
    normal = AXES.index(name[0])

    def face(side: int, level: int, sign: int) -> Loop:
        out_m, up_m = side * coils.face_offset_m, level * coils.face_height_m
        return Loop((0.0, out_m, up_m) if normal else (out_m, 0.0, up_m), normal, coils.small_side_m, sign * turns)

    if axis == "Z":
        return [face(side, level, -level) for side in (1, -1) for level in (-1, 1)]
    return [face(side, -1, side) for side in (1, -1)]
