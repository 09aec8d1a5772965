"""The shapes of bodies that are not permeable, whose patterns of principal values are the reverse of steel's.

Eddy currents are largest around a plate, and across a rod. A rod that is called a disk is dug last, so a pattern is
reversed only where the decays are those of such a body too.
"""

import math

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.models.gates import Form, Gates

_SIGMAS = 2.0
_GATE_NOISE = 1.4  # Early gates are shorter than the one whose noise is known.
_MOST_ROD_RATIO = 2.4  # At the first instant a rod answers at most twice as much across its axis as along it.
_MOST_OF_RIM = 0.7  # A plate's small values have at most this share of its large one's breadth.
_LEAST_PLATE_RATIO = 3.0  # Of a plate that is five times as wide as it is thick.
# The rest are shares of thick steel's breadth and time constant. Currents that circle a cross-section with no sharp
# rim have well-spaced modes, so their decay is narrow. The rim of a plate gives a broad one.
_NARROW = 0.45
_LEAST_SOLID = 0.06
_LEAST_RIM = 0.35
_FAST = 0.85  # Only steel that is under about 15 mm thick decays faster than this,
_BRIEF = 0.6  # and below this the gates see a body's last mode alone.


def non_ferrous_shape(
    pattern: str, values: Floats, curves: Floats, noise: Floats, gates: Gates, *, no_static: bool
) -> str | None:
    """The shape that takes the pattern's place, if any. Principal `values` and `curves` have the largest first."""
    if pattern not in ("rod", "disk"):
        return None
    alike, odd = ([0, 1], 2) if pattern == "disk" else ([1, 2], 0)
    errors = _GATE_NOISE * np.array([np.linalg.norm(noise[alike]) / 2, noise[odd]])
    pair, single = gates.forms(np.array([curves[alike].mean(axis=0), curves[odd]]), errors)
    steel = gates.steel_form
    if _is_broader(pair, _NARROW, steel):
        return None
    if pattern == "disk":
        is_rod = values[0] < _MOST_ROD_RATIO * values[2] and _could_be_solid(pair, _LEAST_SOLID, steel)
        return "rod" if is_rod else None
    excess = pair.breadth - _MOST_OF_RIM * single.breadth
    if excess > _SIGMAS * math.hypot(pair.breadth_error, single.breadth_error) + _LEAST_SOLID * steel.breadth:
        return None
    if not _could_be_solid(single, _LEAST_RIM, steel):
        return None
    if not (
        _is_faster(single, steel)
        or _is_faster(pair, steel)
        or _outlasts(pair, single)
        or pair.breadth + _SIGMAS * pair.breadth_error < 0.7 * steel.breadth
        or (no_static and excess < 0)
    ):
        return None
    # The thinner a body, the more of its small values is over before the first gate.
    inflation = math.sqrt(min(max(steel.time_constant_s / pair.time_constant_s, 1), 5))
    return "disk" if values[0] > _LEAST_PLATE_RATIO * inflation * values[1:].mean() else "irregular"


def _is_broader(form: Form, share: float, steel: Form) -> bool:
    return form.breadth - _SIGMAS * form.breadth_error > share * steel.breadth


def _is_faster(form: Form, steel: Form) -> bool:
    return math.log(form.time_constant_s / (_FAST * steel.time_constant_s)) < -_SIGMAS * form.log_error


def _outlasts(pair: Form, single: Form) -> bool:
    """A steel rod's long axis is its slowest."""
    ratio = pair.time_constant_s / single.time_constant_s
    return math.log(_FAST * ratio) > _SIGMAS * math.hypot(pair.log_error, single.log_error)


def _could_be_solid(form: Form, share: float, steel: Form) -> bool:
    """A solid body has many modes. One alone is a ring's, or a shell's, to which the reversal does not apply."""
    brief = form.time_constant_s < _BRIEF * steel.time_constant_s
    return brief or form.breadth + _SIGMAS * form.breadth_error > share * steel.breadth
