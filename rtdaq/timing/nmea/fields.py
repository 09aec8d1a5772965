"""What a sentence says, and the kinds of field that sentences share."""

import datetime
import re

from msgspec import Struct

SECOND_NS = 10**9
DAY_NS = 86_400 * SECOND_NS
DEGREE_M = 111_200.0  # Of latitude.

_TIME = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d|(?<=2359)60)(?:\.(\d*))?")
_UNIX_DAY = datetime.date(1970, 1, 1).toordinal()


class Sentence(Struct):
    """What one sentence says. Whatever it leaves out, or marks as void, is None."""

    kind: str
    time_of_day_ns: int | None = None  # Reaches 86,400 s only in a leap second.
    day: int | None = None  # Since 1970.
    quality: str | None = None  # Set exactly when there is a position.
    geographic: tuple[float, float] | None = None  # Latitude, longitude.
    height: float | None = None  # Above the ellipsoid, unless `no_geoid`.
    no_geoid: bool = False  # The height may be above the geoid: no separation came with it.
    grid: tuple[float, float, float | None] | None = None  # The receiver's own easting, northing and height.
    satellites: int | None = None
    sigma_m: float | None = None  # Along each horizontal axis.
    step_m: float = 0.0  # What the position's last digit is worth.
    correction_age_s: float | None = None
    heading_deg: float | None = None  # From true north.
    heading_sigma_deg: float | None = None
    rough_heading_deg: float | None = None  # From a float solution: enough to tell forwards from backwards.
    pitch_deg: float | None = None  # Nose up.
    roll_deg: float | None = None  # Right side down.


def read_number(text: str, limit: float = 1e8) -> float | None:
    if not text:
        return None
    value = float(text)
    if not abs(value) <= limit:
        raise ValueError(text)
    return value


def read_count(text: str) -> int | None:
    return int(text[:4]) if text else None


def read_time_of_day_ns(text: str) -> int | None:
    if not text:
        return None
    match = _TIME.fullmatch(text)
    if not match:
        raise ValueError(text)
    seconds = int(match[1]) * 3600 + int(match[2]) * 60 + int(match[3])
    return seconds * SECOND_NS + int((match[4] or "")[:9].ljust(9, "0"))


def read_day(year: str, month: str, day: str) -> int | None:
    try:
        number = int(year)
        if len(year) == 2:
            number += 1900 if number >= 80 else 2000
        date = datetime.date(number, int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return date.toordinal() - _UNIX_DAY if 1980 <= number < 2200 else None


def _degrees(text: str, side: str, sides: tuple[str, str], limit: int) -> float:
    whole, minutes = divmod(float(text), 100)
    degrees = whole + minutes / 60
    if not (0 <= degrees <= limit and minutes < 60):
        raise ValueError(text)
    return -degrees if sides.index(side) else degrees


def read_place(sentence: Sentence, quality: str | None, fields: list[str]) -> bool:
    """Add the position, unless it is void. Empty fields and 0°, 0° are what receivers send for want of one."""
    if quality is None or not fields[0] or not fields[2]:
        return False
    position = _degrees(fields[0], fields[1], ("N", "S"), 90), _degrees(fields[2], fields[3], ("E", "W"), 180)
    if position != (0, 0):
        sentence.quality, sentence.geographic = quality, position
        sentence.step_m = last_digit(fields[0], fields[2]) * DEGREE_M / 60
    return sentence.quality is not None


def read_quality(names: dict[int, str], text: str) -> str | None:
    code = read_count(text)
    return names.get(code, "unknown") if code else None


def last_digit(*texts: str) -> float:
    """What the last digit is worth, in the longest of these numbers: some receivers drop trailing zeros."""
    return float(10.0 ** -min(max(len(text.partition(".")[2]) for text in texts), 12))
