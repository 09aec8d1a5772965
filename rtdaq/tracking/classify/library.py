"""Known items, how well a target matches them, and its place on the dig list."""

import json
import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from rtdaq.files.schema import Attachment, Place, Section, build, known_items, parse_toml, versioned
from rtdaq.tracking.classify.description import Description
from rtdaq.tracking.models.gates import Gates

FORMAT = "rtdaq-library"
VERSION = 1
HEADER = f'format = "{FORMAT}"\nversion = {VERSION}\n'
MOST_ITEMS = 2000
MATCH_LIMIT = 0.7  # A factor of two, rms.
DOUBTS = frozenset({"poor_fit", "at_limit", "unphysical", "shape_unknown"})

_Amplitudes = Annotated[tuple[Annotated[float, Meta(ge=0, le=100)], ...], Meta(max_length=64)]
_BY_SHAPE = {"rod": 0.82, "ball": 0.4, "irregular": 0.3, "disk": 0.2}
_LOWEST, _DOUBTFUL = 0.2, 0.8
_SIZE_MARGIN = 3.0  # A target that is this many times smaller than any ordnance in the library is ranked lowest.


class Entry(Section, frozen=True):
    """After a steady field of 1 A/m is switched off, each principal axis keeps the moment Σ amplitude · exp(−t / τ).

    That form belongs to no instrument, so any gates can be worked out from it.
    """

    name: Annotated[str, Meta(min_length=1, max_length=100)]
    source: Literal["modelled", "measured"]
    time_constants_s: Annotated[tuple[Annotated[float, Meta(ge=1e-7, le=100)], ...], Meta(min_length=1, max_length=64)]
    amplitudes_m3: tuple[_Amplitudes, _Amplitudes, _Amplitudes]
    ordnance: bool = True
    ferrous: bool | None = None
    note: Annotated[str, Meta(max_length=1000)] = ""

    def __post_init__(self) -> None:
        if any(len(row) != len(self.time_constants_s) for row in self.amplitudes_m3):
            raise ValueError("each of the three rows of amplitudes_m3 needs a value for each of time_constants_s")
        if not any(map(any, self.amplitudes_m3)):
            raise ValueError("amplitudes_m3 are all zero")

    def toml(self) -> str:
        def numbers(values: tuple[float, ...]) -> str:
            return "[" + ", ".join(f"{value:.4g}" for value in values) + "]"

        plain = {key: getattr(self, key) for key in ("name", "source", "ordnance", "ferrous", "note")}
        lines = [f"{key} = {_toml(value)}" for key, value in plain.items() if value not in (None, "")]
        rows = [f"    {numbers(row)}," for row in self.amplitudes_m3]
        lines += [f"time_constants_s = {numbers(self.time_constants_s)}", "amplitudes_m3 = [", *rows, "]"]
        return "\n".join(["[[item]]", *lines, ""])


@dataclass(frozen=True, slots=True)
class Match:
    entry: Entry
    misfit: float  # The rms of the logarithm of the ratio between the two sets of curves.

    def fields(self) -> dict[str, Any]:
        entry = self.entry
        return {"name": entry.name, "misfit": self.misfit, "ordnance": entry.ordnance, "source": entry.source}


def read_entries(file: Attachment) -> list[Entry]:
    """There are none if no file is named."""
    if not (file.path or file.text):
        return []
    place, table = Place(file.path), parse_toml(file.text, file.path)
    if FORMAT not in (value for key, value in table.items() if key.strip().casefold() == "format"):
        raise place.error("is not a library of items; `rtdaq library add` writes one")
    table = known_items(versioned(table, place, "library", VERSION), ("format", "item"), place)
    items = table.get("item", [])
    if not isinstance(items, list) or len(items) > MOST_ITEMS:
        raise (place / "item").error(f"must be at most {MOST_ITEMS} [[item]] tables")
    return [build(Entry, item, place / "item" / str(number)) for number, item in enumerate(items, 1)]


class Library:
    def __init__(self, entries: list[Entry], gates: Gates) -> None:
        self._entries = entries
        curves = [np.array(each.amplitudes_m3) @ gates.respond(np.array(each.time_constants_s)).T for each in entries]
        self._curves = -np.sort(-np.reshape(curves, (len(entries), 3, len(gates.times_s))), axis=1)
        sizes_m3 = self._curves.sum(axis=(1, 2))[[each.ordnance for each in entries]].tolist()
        self._smallest_m3 = max(min(sizes_m3, default=0.0), 1e-30)

    def matches(self, description: Description) -> list[Match]:
        """Those within MATCH_LIMIT, the nearest first. Size counts as much as shape and decay."""
        curves = description.polarizability_m3
        # Below this, a value is as good as any other that is below it. The largest axis leaks into the others.
        floor = 2 * description.uncertainty_m3 + 0.01 * np.abs(curves[0]) + 1e-30
        known = np.maximum(curves, 0)
        weights = np.square(known / (known + floor))
        if weights.sum() < 2:
            return []
        # A value that was too small to measure still speaks against an item that would have shown in it.
        weights = np.maximum(weights, np.square(self._curves / (np.abs(self._curves) + floor)))
        ratios = np.log((np.maximum(self._curves, 0) + floor) / (known + floor))
        misfits = np.sqrt((weights * np.square(ratios)).sum(axis=(1, 2)) / weights.sum(axis=(1, 2)))
        near = np.flatnonzero(misfits <= MATCH_LIMIT)
        found = [Match(self._entries[index], float(misfits[index])) for index in near]
        agreeing = [each for each in found if {each.entry.ferrous, description.ferrous} != {True, False}]
        return sorted(agreeing, key=lambda each: each.misfit)

    def priority(self, description: Description, matches: list[Match], flags: tuple[str, ...]) -> float:
        """From 0.2 to 1; dig the highest first. Likeness to ordnance and doubt raise it.

        A shape that cannot be told is ranked as if it were ordnance, unless its size can be told and is far too small.
        """
        shape = description.shape
        least = max(_BY_SHAPE.get(shape or "", _DOUBTFUL), _DOUBTFUL if DOUBTS.intersection(flags) else 0)
        if "poor_fit" not in flags:
            most_m3 = max(float((description.polarizability_m3 + 2 * description.uncertainty_m3).sum()), 1e-30)
            large = min(max(1 + math.log(most_m3 / self._smallest_m3) / math.log(_SIZE_MARGIN), 0.0), 1.0)
            least = _LOWEST + (least - _LOWEST) * large
        nearest = min((each.misfit for each in matches if each.entry.ordnance), default=MATCH_LIMIT)
        return least + (1 - least) * (1 - nearest / MATCH_LIMIT) ** 2


def _toml(value: str | bool) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
