"""Settings that are allowed, but that no cart can have: above all, numbers typed in the wrong unit.

Loading a config never asks this, so that every recording still opens.
"""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from rtdaq.config import Config
from rtdaq.instruments.profile import default_profile


class Question(NamedTuple):
    text: str  # It begins with the key.
    impossible: bool  # Otherwise it is only unusual.


class _Size(NamedTuple):
    usual_m: float
    possible_m: float = np.inf


_UNITS = {
    "m": "metres",
    "s": "seconds",
    "hz": "hertz",
    "v": "volts",
    "a": "amperes",
    "nt": "nanotesla",
    "deg": "degrees",
}
_SMALLER_UNITS = {"centimetres": 100, "millimetres": 1000}
# The most that each length can be. The first pattern that matches a key counts, and `.N` is one axis of an offset.
_SIZES = {
    "pose.beacon.origin_m": _Size(np.inf),
    "pose.beacon.offset_m.?": _Size(5, 20),
    "pose.tow_bar_m": _Size(10, 30),
    "qc.swath_m": _Size(8, 20),
    "qc.shortest_line_m": _Size(200),
    "locator.stations.*": _Size(300),
    "locator.height_m": _Size(np.inf),  # A station uses neither of these.
    "locator.offset_m.?": _Size(np.inf),
    "mtads.altimeter.scale_m": _Size(1, 9),
    "mtads.height_m": _Size(3, 15),
    "magnetometer.height_m": _Size(3, 15),  # It may hang under a drone,
    "magnetometer.offset_m.?": _Size(12, 30),  # or be towed.
    "magnetometer.file_error_m": _Size(15),
    "*.sensors_m": _Size(10, 20),
    "*.across_m": _Size(10, 20),
    "*.offset_m.2": _Size(4, 10),
    "*.offset_m.?": _Size(8, 25),
    "*.height_m": _Size(2, 5),
}
_FLYING_SIZES = {"mtads.height_m": _Size(20), "mtads.offset_m.?": _Size(30, 60)}
_WIDEST_TOWED_M = 5.0
# Other settings are judged by their defaults. A limit of `qc` is a matter of taste, and is given more room.
_LENGTH_FACTOR, _QC_FACTOR, _PREFIX_FACTOR = 8, 30, 500
_EARTH_NT = (20_000, 70_000)


def questions(config: Config) -> list[Question]:
    values = dict(_numbers(config.to_dict()))
    defaults = dict(_numbers(Config({name: default_profile(name) for name in config.instruments}).to_dict()))
    flies = _flies(config)
    sizes = [*(_FLYING_SIZES.items() if flies else ()), *_SIZES.items()]
    found: dict[str, Question] = {}
    for key, value in values.items():
        usual = float(np.abs(defaults.get(key, 0)).max())
        if _unit(key) == "metres":
            question = _length(key, value, usual, sizes)
        elif key.endswith(".range_nt"):
            question = _field_range(key, value)
        else:
            question = _prefix(key, value, usual) if key.partition(".")[0] in config.instruments else None
        if question:
            found[key] = question
    for name in config.instruments:
        asked = found.keys() & {f"{name}.height_m", f"{name}.offset_m"}
        if name != "locator" and not asked and not config.pose.beacon.endpoint:
            found |= _antenna(name, values[f"{name}.height_m"].min(), values[f"{name}.offset_m"][2])
    return list(found.values())


def with_unit(refusal: str) -> str:
    """The refusal of a value that is outside its range, with the unit that its key stands for."""
    match = re.search(r"(\S+): must be .*(?:at least|at most|above|below) .*, not \[*-?\d", refusal)
    return f"{refusal}. Its unit is {unit}" if match and (unit := _unit(match[1])) else refusal


def _numbers(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each setting that is a number or a list of them, as an array."""
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = {str(number): item for number, item in enumerate(value, 1)}
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _numbers(item, f"{key}.{name}".lstrip("."))
    elif _unit(key) and (array := np.asarray(value)).size and array.dtype.kind in "if":
        yield key, array.astype(float)


def _unit(key: str) -> str | None:
    words = key.rpartition(".")[2].split("_")
    if words[-2:-1] == ["per"] and len(words) > 2:
        above, below = _UNITS.get(words[-3]), _UNITS.get(words[-1])
        return f"{above} per {below.removesuffix('s')}" if above and below else None
    if len(words) > 2 and words[-2] in _UNITS:  # A ratio, such as a speed.
        return None
    return _UNITS.get(words[-1]) if len(words) > 1 else None


def _flies(config: Config) -> bool:
    """A total-field array that has an altimeter, or is wider than any that is towed."""
    array = config.to_dict().get("mtads")
    if array is None:
        return False
    across_m = [sensor[0] for console in ("console_a", "console_b") for sensor in array[console]["sensors_m"]]
    return bool(array["altimeter"]["port"] or np.ptp(across_m or [0]) > _WIDEST_TOWED_M)


def _length(key: str, value: Any, default_m: float, sizes: list[tuple[str, _Size]]) -> Question | None:
    factor = _QC_FACTOR if key.startswith("qc.") else _LENGTH_FACTOR
    parts = {f"{key}.{axis}": part for axis, part in enumerate(value)} if key.endswith(".offset_m") else {key: value}
    excesses = []
    for name, part in parts.items():
        listed = (size for pattern, size in sizes if fnmatchcase(name, pattern))
        size = next(listed, _Size(factor * default_m or np.inf))
        if (length_m := float(np.abs(part).max())) > size.usual_m:
            excesses.append((length_m > size.possible_m, length_m, size))
    if not excesses:
        return None
    impossible, length_m, size = max(excesses)
    verdict = (
        f"more than {size.possible_m:g} m is impossible" if impossible else f"more than {size.usual_m:g} m is unusual"
    )
    text = f"{key} is {_shown(value)}, and its unit is metres: {verdict}"
    for unit, count in _SMALLER_UNITS.items():
        if length_m / count <= size.usual_m:
            text += f". If {length_m:g} is in {unit}, write {length_m / count:g}"
            break
    if key == "mtads.height_m" and impossible:
        text += ". If the array flies, set mtads.altimeter.port"
    return Question(text, impossible)


def _field_range(key: str, value: Any) -> Question | None:
    if value.max() >= _EARTH_NT[0] and value.min() <= _EARTH_NT[1]:
        return None
    earth = f"the Earth's field, from {_EARTH_NT[0]} to {_EARTH_NT[1]} nT, is never within that"
    return Question(f"{key} is {_shown(value)}, and its unit is nanotesla: {earth}", True)


def _prefix(key: str, value: Any, default: float) -> Question | None:
    """Millivolts for volts, and the like."""
    size = float(np.abs(value).max())
    if key.endswith("_deg") or not size or not default or 1 / _PREFIX_FACTOR < size / default < _PREFIX_FACTOR:
        return None
    return Question(f"{key} is {_shown(value)}, and its unit is {_unit(key)}: is it not nearer to {default:g}?", False)


def _antenna(name: str, height_m: float, up_m: float) -> dict[str, Question]:
    if up_m <= height_m:
        return {}
    text = (
        f"{name}.offset_m puts the instrument {up_m:g} metres above the antenna, and so the antenna below the ground "
        f"({name}.height_m is {height_m:g}). For an instrument below the antenna, write {-up_m:g}"
    )
    return {f"{name}.offset_m": Question(text, True)}


def _shown(value: Any) -> str:
    return re.sub(r"\.0\b", "", str(value.tolist()))[:200]
