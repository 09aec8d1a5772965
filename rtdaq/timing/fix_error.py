"""How good a fix is, from all that is known of it. The word "fixed" says too little."""

import math
from collections import deque

from rtdaq.timing.receiver import Fix

# Along each horizontal axis, for a receiver that does not report its errors.
_TYPICAL_M = {"fixed": 0.015, "float": 0.3, "dgps": 0.7}
_SINGLE_M = 2.5
# A receiver's own figure leaves out slow multipath, the base's error and the antenna's phase centre.
_OPTIMISM, _LEAST_M = 1.3, 0.01
_DRIFT_M_S = 0.001  # Of a solution whose corrections grow old.
_DIGITS_KEPT = 10  # Fixes; one that ends in zeros may have them dropped.


def typical_m(quality: str | None) -> float:
    return _TYPICAL_M.get(quality or "", _SINGLE_M)


class FixErrors:
    def __init__(self) -> None:
        self._steps_m: deque[float] = deque(maxlen=_DIGITS_KEPT)
        self._kind = ""

    def parts_m(self, fix: Fix) -> dict[str, float]:
        """Independent standard deviations along each horizontal axis, by their cause."""
        position = fix.position
        if position.kind != self._kind:
            self._kind = position.kind
            self._steps_m.clear()
        self._steps_m.append(position.step_m)
        return {
            "receiver": max(_OPTIMISM * abs(fix.sigma_m), _LEAST_M) if fix.sigma_m else typical_m(position.quality),
            "corrections": _DRIFT_M_S * abs(fix.correction_age_s or 0.0),
            "digits": min(self._steps_m) / math.sqrt(12),
        }
