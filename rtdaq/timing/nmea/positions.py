"""The sentences that give a position, its error or the date. pynmea2 reads several of their fields wrongly."""

import math
from collections.abc import Callable

from rtdaq.timing.nmea.fields import (
    DEGREE_M,
    Sentence,
    last_digit,
    read_count,
    read_day,
    read_number,
    read_place,
    read_quality,
    read_time_of_day_ns,
)

GGA_QUALITY = {1: "single", 2: "dgps", 3: "single", 4: "fixed", 5: "float", 6: "estimated", 7: "manual"}
GGA_QUALITY |= {8: "simulated", 9: "dgps"}
_GGK_QUALITY = {1: "single", 2: "float", 3: "fixed", 4: "dgps", 5: "dgps", 6: "float", 7: "fixed", 8: "float"}
_GGK_QUALITY |= {9: "fixed", 10: "float", 11: "dgps", 12: "float", 13: "dgps", 14: "float", 15: "float"}
_LEICA_QUALITY = {1: "single", 2: "dgps", 3: "fixed"}
_RMC_QUALITY = {"A": "single", "D": "dgps", "P": "single", "R": "fixed", "F": "float", "E": "estimated"}
_RMC_QUALITY |= {"M": "manual", "S": "simulated"}
_KSXT_QUALITY = {1: "single", 2: "float", 3: "fixed"}
_NO_IMU = "65535"
_IMU_SIGMA_DEG = 2.0


def _gga(kind: str, fields: list[str]) -> Sentence:
    if not 12 <= len(fields) <= 15:
        raise ValueError("spliced")
    sentence = Sentence(kind, read_time_of_day_ns(fields[0]), satellites=read_count(fields[6]))
    if read_place(sentence, read_quality(GGA_QUALITY, fields[5]), fields[1:5]):
        _altitude(sentence, fields[8], fields[10])
        sentence.correction_age_s = read_number(fields[12]) if fields[12:] else None
    return sentence


def _rmc(kind: str, fields: list[str]) -> Sentence:
    if not 9 <= len(fields) <= 13:
        raise ValueError("spliced")
    sentence = Sentence(kind, read_time_of_day_ns(fields[0]))
    mode = fields[11] if len(fields) > 11 and fields[11] else "A"
    if read_place(sentence, _RMC_QUALITY.get(mode) if fields[1] == "A" else None, fields[2:6]):
        sentence.day = read_day(fields[8][4:], fields[8][2:4], fields[8][:2])
    return sentence


def _ggk(kind: str, fields: list[str]) -> Sentence:
    # Trimble sends it as $PTNL,GGK, and others after a talker, as $GPGGK.
    time, date, *position, quality, satellites, _, height, _ = fields[1:] if fields[0] == kind else fields
    if len(position) != 4:
        raise ValueError("spliced")
    sentence = Sentence(kind, read_time_of_day_ns(time), satellites=read_count(satellites))
    if read_place(sentence, read_quality(_GGK_QUALITY, quality), position):
        sentence.day = read_day(date[4:], date[:2], date[2:4])
        sentence.height = _trimble_height(sentence, height)
    return sentence


def _leica(kind: str, fields: list[str]) -> Sentence | None:
    time, date, east, east_unit, north, north_unit, code, satellites, figure, height, _ = fields
    if not code:
        return None  # It only counts one constellation's satellites.
    sentence = Sentence(kind, read_time_of_day_ns(time), satellites=read_count(satellites))
    easting, northing, quality = read_number(east), read_number(north), read_quality(_LEICA_QUALITY, code)
    if quality and easting is not None and northing is not None:
        if (east_unit, north_unit) != ("M", "M"):
            raise ValueError("not metres")
        sentence.quality, sentence.grid = quality, (easting, northing, read_number(height))
        sentence.step_m = last_digit(east, north)
        sentence.sigma_m = (read_number(figure) or None) if kind == "LLQ" else None
        # Leica documents the date as month first and Trimble as day first, so it counts only if one reading fits.
        days = {read_day(date[4:], date[:2], date[2:4]), read_day(date[4:], date[2:4], date[:2])} - {None}
        sentence.day = days.pop() if len(days) == 1 else None
    return sentence


def _zda(kind: str, fields: list[str]) -> Sentence:
    return Sentence(kind, read_time_of_day_ns(fields[0]), read_day(fields[3], fields[2], fields[1]))


def _gst(kind: str, fields: list[str]) -> Sentence:
    # Some receivers fill in only the axes of the ellipse.
    sigma_m = _per_axis(fields[5:7]) or _per_axis(fields[2:4])
    return Sentence(kind, read_time_of_day_ns(fields[0]), sigma_m=sigma_m)


def _gbs(kind: str, fields: list[str]) -> Sentence:
    return Sentence(kind, read_time_of_day_ns(fields[0]), sigma_m=_per_axis(fields[1:3]))


def _per_axis(fields: list[str]) -> float | None:
    one, other = map(read_number, fields)
    return math.hypot(one, other) / math.sqrt(2) if one and other else None


def _altitude(sentence: Sentence, altitude: str, separation: str) -> None:
    """A receiver with no geoid model leaves the separation empty or 0, and its altitude may then be either height."""
    height, geoid = read_number(altitude), read_number(separation)
    if height is not None:
        sentence.height, sentence.no_geoid = height + (geoid or 0.0), not geoid


def _trimble_height(sentence: Sentence, text: str) -> float | None:
    sentence.no_geoid = text.startswith("GHT")
    return read_number(text[3:]) if text.startswith(("EHT", "GHT")) else None


def _gns(kind: str, fields: list[str]) -> Sentence:
    if not 12 <= len(fields) <= 14:
        raise ValueError("spliced")
    # The age may come in a second sentence, which has no position.
    sentence = Sentence(kind, read_time_of_day_ns(fields[0]), satellites=read_count(fields[6]))
    sentence.correction_age_s = read_number(fields[10])
    best = next((mode for mode in "RFDPAEMS" if mode in fields[5]), "N")  # There is a letter for each constellation.
    if read_place(sentence, _RMC_QUALITY.get(best), fields[1:5]):
        _altitude(sentence, fields[8], fields[9])
    return sentence


def _pjk(kind: str, fields: list[str]) -> Sentence:
    _, time, date, north, north_side, east, east_side, code, satellites, _, height, unit = fields
    sentence = Sentence(kind, read_time_of_day_ns(time), satellites=read_count(satellites))
    easting, northing, quality = read_number(east), read_number(north), read_quality(_GGK_QUALITY, code)
    if quality and easting is not None and northing is not None:
        if (north_side, east_side, unit) != ("N", "E", "M"):
            raise ValueError("not northing and easting in metres")
        sentence.quality, sentence.grid = quality, (easting, northing, _trimble_height(sentence, height))
        sentence.step_m, sentence.day = last_digit(east, north), read_day(date[4:], date[:2], date[2:4])
    return sentence


def _ksxt(kind: str, fields: list[str]) -> Sentence:
    when, east, north, altitude, heading, pitch, _, _, roll, code, heading_code, _, satellites, *rest = fields
    sentence = Sentence(kind, read_time_of_day_ns(when[8:]), satellites=read_count(satellites))
    latitude, longitude, quality = read_number(north, 90), read_number(east, 180), read_quality(_KSXT_QUALITY, code)
    if quality and latitude is not None and longitude is not None and (latitude or longitude):
        sentence.quality, sentence.geographic = quality, (latitude, longitude)
        sentence.step_m, sentence.day = last_digit(east, north) * DEGREE_M, read_day(when[:4], when[4:6], when[6:8])
        sentence.correction_age_s = read_number(rest[6]) if rest[6:] else None
        _altitude(sentence, altitude, "")
    if heading_code == "3":
        # Two antennas cannot measure roll, and send 0 for it.
        sentence.heading_deg, sentence.pitch_deg = read_number(heading, 360), read_number(pitch, 90)
        sentence.roll_deg = read_number(roll, 180) or None
    elif heading_code == "2":
        sentence.rough_heading_deg = read_number(heading, 360)
    return sentence


def _guidance(kind: str, fields: list[str]) -> Sentence:
    """AgOpenGPS's boards. PAOGI has the angles of two antennas, and PANDA those of an inertial sensor, if any."""
    if not 12 <= len(fields) <= 16:
        raise ValueError("spliced")
    sentence = Sentence(kind, read_time_of_day_ns(fields[0]), satellites=read_count(fields[6]))
    if read_place(sentence, read_quality(GGA_QUALITY, fields[5]), fields[1:5]):
        sentence.correction_age_s = read_number(fields[9])
        _altitude(sentence, fields[8], "")
    heading, roll, pitch = [*fields, "", ""][11:14]
    if heading and heading != _NO_IMU:
        parts = 10 if kind == "PANDA" and "." not in heading else 1  # Most firmware sends whole tenths of a degree.
        angles = (read_number(text, limit * parts) for text, limit in ((heading, 360), (roll, 180), (pitch, 90)))
        sentence.heading_deg, sentence.roll_deg, sentence.pitch_deg = (each and each / parts for each in angles)
        sentence.heading_sigma_deg = _IMU_SIGMA_DEG if kind == "PANDA" else None
    return sentence


DECODERS: dict[str, Callable[[str, list[str]], Sentence | None]] = {
    "GGA": _gga,
    "GNS": _gns,
    "RMC": _rmc,
    "GGK": _ggk,
    "PJK": _pjk,
    "LLQ": _leica,
    "LLK": _leica,
    "KSXT": _ksxt,
    "PANDA": _guidance,
    "PAOGI": _guidance,
    "ZDA": _zda,
    "GST": _gst,
    "GBS": _gbs,
}
