"""Whether a measured value is within the survey's limits."""

import math
from collections.abc import Mapping
from typing import Any

from rtdaq.instruments.profile import Profile
from rtdaq.qc.settings import QcSettings

# A beacon stands in for the best fix. Qualities that are not listed, such as dead reckoning, rank lowest.
_RANKS = {"fixed": 4, "beacon": 4, "float": 3, "dgps": 2, "single": 1}
_FIX_UNCERTAINTIES_M = {"fixed": 0.1, "float": 1.0, "dgps": 3.0, "single": 15.0, "none": math.inf}


def fix_rank(quality: str | None) -> int:
    return _RANKS.get(quality or "", 0)


def good_fix(quality: str | None, qc: QcSettings) -> bool:
    return fix_rank(quality) >= fix_rank(qc.gps_quality)


def most_fix_uncertainty_m(qc: QcSettings) -> float:
    return qc.fix_uncertainty_m or _FIX_UNCERTAINTIES_M[qc.gps_quality]


def good_fix_uncertainty(uncertainty_m: float | None, qc: QcSettings) -> bool:
    return uncertainty_m is None or uncertainty_m <= most_fix_uncertainty_m(qc)


def good_corrections(age_s: float | None, qc: QcSettings) -> bool:
    return age_s is None or age_s <= qc.correction_age_s


def timing_error_m(clock: Mapping[str, Any], speed_m_s: float | None) -> float:
    """What a clock's uncertainty costs in position along the track, as one standard deviation."""
    return float((clock["uncertainty_s"] or 0.0) * (speed_m_s or 0.0))


def good_time(clock: Mapping[str, Any], speed_m_s: float | None, qc: QcSettings) -> bool:
    """`clock` has the fields of a `clock` message. With a pulse it is judged in seconds, and with none in metres."""
    if clock["uncertainty_s"] is None:
        return False
    if clock["uncertainty_s"] <= qc.time_uncertainty_s:
        return True
    if clock["state"] == "locked" or clock.get("second_ambiguous"):
        return False
    return timing_error_m(clock, speed_m_s) <= qc.timing_error_m


def good_spacing(spacing_m: float, qc: QcSettings) -> bool:
    """To the centimetre, so that a cart driven right at the limit does not fail on its receiver's noise."""
    return spacing_m < qc.spacing_m + 0.005


def good_current(current_a: float, nominal_a: float, qc: QcSettings) -> bool:
    return current_a >= qc.current_share * nominal_a


def most_noise(key: str, profile: Profile, qc: QcSettings) -> float:
    """`key` is `noise_v` or `noise_nt`, whichever the instrument reports."""
    return float(getattr(qc, key) or profile.most_noise)


def most(key: str, profile: Profile, qc: QcSettings) -> float:
    """The limit that this setting stands for, also where it is left to its default."""
    if key == "fix_uncertainty_m":
        return most_fix_uncertainty_m(qc)
    return most_noise(key, profile, qc) if key.startswith("noise") else float(getattr(qc, key))


def nominal_current_a(profile: Profile) -> float | None:
    """None for an instrument that has no transmitter."""
    current_a: float | None = getattr(getattr(profile, "transmitter", None), "current_a", None)
    return current_a
