"""Placing a G-858's readings between the marks that its operator pressed."""

import itertools

import numpy as np

from rtdaq.arrays import Floats, Integers
from rtdaq.record.imports.surveys.g858 import ENDS_LINE, STARTS_LINE, Records
from rtdaq.record.imports.surveys.source import Source

_PAUSE_S, _PAUSE_STEPS = 2.0, 5
_TOO_FAST = 5  # Times the usual pace.


def legs_of(records: Records) -> Integers:
    """For each reading, the mark before it, if the mark after it is on the same line; else -1."""
    marks = records.marks
    joined = [
        mark.line == following.line and not mark.status & ENDS_LINE and not following.status & STARTS_LINE
        for mark, following in itertools.pairwise(marks)
    ]
    before = np.searchsorted([mark.record for mark in marks], records.records) - 1
    return np.where(np.array([*joined, False])[before], before, -1)


def line_names(records: Records) -> tuple[Integers, list[str]]:
    """A number for each reading's line, 0 for none, and the names that the numbers stand for."""
    marks = records.marks
    opens = [
        bool(mark.status & STARTS_LINE) or mark.line != marks[row - 1].line or not row for row, mark in enumerate(marks)
    ]
    numbers = np.array([*np.cumsum(opens), 0], np.int64)
    return numbers[legs_of(records)], ["", *(str(mark.line) for mark, new in zip(marks, opens, strict=True) if new)]


def place_by_marks(source: Source, records: Records) -> tuple[Floats, Floats]:
    """At a steady pace from mark to mark. While the console was paused, the operator stood."""
    legs, marks = legs_of(records), np.array(records.marks).reshape(-1, 6)
    places = np.full((len(legs), 2), np.nan)
    if len(marks) > 1:
        order = np.argsort(np.concatenate([marks[:, 0], records.records]))
        steps = np.diff(np.concatenate([marks[:, 1], records.seconds])[order]).round(6)
        within = np.diff(records.seconds)[(legs[1:] == legs[:-1]) & (legs[1:] >= 0)]
        step = np.median(within) if len(within) else np.inf
        steps[np.abs(steps) > max(_PAUSE_S, _PAUSE_STEPS * step)] = step
        walked = np.empty(len(order))
        walked[order] = np.cumsum([0, *steps])
        durations, moves = np.diff(walked[: len(marks)]), np.diff(marks[:, 2:4], axis=0)
        legs[np.isin(legs, _mistyped(source, np.unique(legs[legs >= 0]), durations, moves))] = -1
        on, leg = legs >= 0, legs[legs >= 0]
        share = (walked[len(marks) :][on] - walked[leg]) / np.maximum(durations[leg], 1e-9)
        places[on] = marks[leg, 2:4] + share.clip(0, 1)[:, None] * moves[leg]
    # A reading taken by hand at a mark has the mark's time, on whichever side of it the record stands.
    for side in (0, 1) if len(marks) else ():
        beside = marks[(np.searchsorted(marks[:, 0], records.records) - side).clip(0, len(marks) - 1)]
        at_mark = np.isnan(places[:, 0]) & (np.abs(beside[:, 1] - records.seconds) < 0.05)
        places[at_mark] = beside[at_mark, 2:4]
    return places[:, 0].copy(), places[:, 1].copy()


def _mistyped(source: Source, legs: Integers, durations: Floats, moves: Floats) -> Integers:
    """The legs that nobody could have walked."""
    if not len(legs):
        return legs
    speeds = np.hypot(*moves[legs].T) / np.maximum(durations[legs], 1.0)
    wrong: Integers = legs[speeds > _TOO_FAST * max(float(np.median(speeds)), 1.0)]
    if len(wrong):
        source.warn(f"{len(wrong)} stretches between marks are too long for their time; is a mark mistyped?")
    return wrong
