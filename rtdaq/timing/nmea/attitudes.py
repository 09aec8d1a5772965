"""The sentences that give only heading, pitch and roll."""

from collections.abc import Callable

from rtdaq.timing.nmea.fields import Sentence, read_number, read_time_of_day_ns

_GYRO_SIGMA_DEG = 1.0


def _heading(kind: str, fields: list[str]) -> Sentence:
    measured = fields[1] in (("T",) if kind == "HDT" else ("A", "E"))
    return Sentence(kind, heading_deg=read_number(fields[0], 360) if measured else None)


def _pashr(kind: str, fields: list[str]) -> Sentence:
    time, heading, true, roll, pitch, *rest = fields
    sentence = Sentence(kind, read_time_of_day_ns(time))
    if rest[4:5] != ["0"]:
        sentence.heading_deg = read_number(heading, 360) if true == "T" else None
        sentence.heading_sigma_deg = read_number(rest[3], 360) if len(rest) > 3 else None
        sentence.roll_deg, sentence.pitch_deg = read_number(roll, 180), read_number(pitch, 90)
    return sentence


def _avr(kind: str, fields: list[str]) -> Sentence:
    _, time, yaw, _, tilt, _, roll, _, _, quality, *_ = fields
    sentence = Sentence(kind, read_time_of_day_ns(time))
    # Only a fixed solution knows the short vector between two antennas well enough to give its direction.
    if quality == "3":
        sentence.heading_deg, sentence.pitch_deg = read_number(yaw, 360), read_number(tilt, 90)
        sentence.roll_deg = read_number(roll, 180)
    elif quality == "2":
        sentence.rough_heading_deg = read_number(yaw, 360)
    return sentence


def _unicore(kind: str, fields: list[str]) -> Sentence:
    time, heading, pitch, roll, quality, *_ = fields
    sentence = Sentence(kind, read_time_of_day_ns(time))
    if quality == "4":
        # Two antennas cannot measure roll, and send 0 for it.
        sentence.heading_deg, sentence.pitch_deg = read_number(heading, 360), read_number(pitch, 90)
        sentence.roll_deg = read_number(roll, 180) or None
    elif quality in ("5", "6"):
        sentence.rough_heading_deg = read_number(heading, 360)
    return sentence


def _hemisphere(kind: str, fields: list[str]) -> Sentence:
    _, time, heading, pitch, roll, source, *_ = fields
    sentence = Sentence(kind, read_time_of_day_ns(time))
    if source in ("N", "G"):  # From the antennas, or carried on by a gyro.
        sentence.heading_deg, sentence.pitch_deg = read_number(heading, 360), read_number(pitch, 90)
        sentence.roll_deg = read_number(roll, 180)
        sentence.heading_sigma_deg = _GYRO_SIGMA_DEG if source == "G" else None
    return sentence


def _septentrio(kind: str, fields: list[str]) -> Sentence:
    _, time, _, heading, roll, pitch, sigma, _, _, _, mode, *_ = fields
    sentence = Sentence(kind, read_time_of_day_ns(time))
    if mode in ("1", "3"):
        sentence.rough_heading_deg = read_number(heading, 360)
    elif mode not in ("", "0"):
        sentence.heading_deg, sentence.heading_sigma_deg = read_number(heading, 360), read_number(sigma, 360)
        sentence.roll_deg, sentence.pitch_deg = read_number(roll, 180), read_number(pitch, 90)
    return sentence


DECODERS: dict[str, Callable[[str, list[str]], Sentence]] = {
    "HDT": _heading,
    "THS": _heading,
    "PASHR": _pashr,
    "AVR": _avr,
    "HPR": _unicore,
    "PSAT,HPR": _hemisphere,
    "PSSN,HRP": _septentrio,
}
