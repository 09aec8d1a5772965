"""A solution as the fields of a `beacon` message."""

import math
from typing import Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.tracking.beacon.coils import MOMENT, POSITION, TILT, TURN, VELOCITY, rotation_of
from rtdaq.tracking.beacon.follower import Solution
from rtdaq.tracking.beacon.motion import Estimate
from rtdaq.tracking.inversion.quality import curved


def beacon_fields(solution: Solution, stations: Floats, strength: float, *, has_heading: bool) -> dict[str, Any]:
    """`strength` is what the readings were divided by."""
    filtered, single = (_pose(each, stations, strength, has_heading) for each in (solution.filtered, solution.single))
    moving = has_heading or "unfiltered" not in solution.flags
    return {
        **filtered,
        "velocity": solution.filtered.cart[VELOCITY].copy() if moving else None,
        "misfit": solution.misfit,
        "single": single | {"misfit": solution.misfit},
        "stations": stations,
        "coil": "XYZ"[solution.coil] if has_heading else "Z",
        "readings_nt": [value if value == value else None for value in (strength * solution.readings_nt).tolist()],
    }


def _pose(estimate: Estimate, stations: Floats, strength: float, has_heading: bool) -> dict[str, Any]:
    cart, covariance = estimate.cart.copy(), estimate.covariance
    cart[TURN] *= has_heading
    rotation, offsets = rotation_of(cart), cart[POSITION] - stations
    right, forward, up = rotation.T.tolist()
    variance = 4 * covariance[TILT, TILT].trace() / (1 + cart[TILT] @ cart[TILT]) ** 2
    return {
        "position": cart[POSITION],
        "covariance": curved(covariance[POSITION, POSITION].copy(), offsets[np.square(offsets).sum(axis=1).argmin()]),
        "moment": strength * math.exp(cart[MOMENT]) * rotation[:, 2],
        "tilt_deg": math.degrees(math.atan2(math.hypot(up[0], up[1]), up[2])),
        "attitude": {
            "heading_deg": math.degrees(math.atan2(forward[0], forward[1])) % 360 if has_heading else None,
            "pitch_deg": math.degrees(math.atan2(forward[2], math.hypot(forward[0], forward[1]))),
            "roll_deg": math.degrees(math.atan2(-right[2], up[2])),
            "uncertainty_deg": math.degrees(math.sqrt(abs(variance + has_heading * covariance[TURN, TURN]))),
        },
    }
