"""A survey from a G-858's records, placed by its receiver or else by its marks."""

import numpy as np

from rtdaq.record.imports.surveys.console_clock import by_receiver, fixes_of
from rtdaq.record.imports.surveys.g858 import Heard, Records, read_records
from rtdaq.record.imports.surveys.marks import line_names, place_by_marks
from rtdaq.record.imports.surveys.positions import drop_wild
from rtdaq.record.imports.surveys.sequence import nanoseconds, spread, taken_order
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.survey_file import SurveyFile, lines_of
from rtdaq.record.imports.surveys.track import Track

FORM = "G-858"

_GGA_CODES = {"single": 1, "dgps": 2, "fixed": 4, "float": 5, "estimated": 6, "manual": 7, "simulated": 8}


def read_g858(source: Source) -> SurveyFile:
    records = read_records(source)
    fixes = fixes_of(records)
    on_grid = len({(mark.x, mark.y) for mark in records.marks}) > 1
    located = _by_fixes(source, records, fixes) if fixes else None
    if located and not (on_grid and np.isnan(located.x).mean() > 0.5):
        return located
    if not on_grid:
        raise source.error(
            "nothing places its readings: it has no marks on a grid, and no sentence with a fix. "
            "If it is a base station's file, give it with --base"
        )
    if located:
        source.warn("the receiver had a fix for less than half of the readings, so they are placed by the marks")
    return _by_marks(source, records)


def _by_marks(source: Source, records: Records) -> SurveyFile:
    seconds = records.seconds
    order = taken_order(source, seconds, "console")
    x, y = place_by_marks(source, records)
    numbers, names = line_names(records)
    seconds = seconds[order]
    spread(seconds)
    return SurveyFile(
        FORM,
        records.fields_nt[order],
        "local",
        x[order],
        y[order],
        nanoseconds(seconds),
        "console",
        lines=lines_of(numbers[order], names),
        skipped=source.skipped,
    )


def _by_fixes(source: Source, records: Records, fixes: list[Heard]) -> SurveyFile:
    timed = by_receiver(source, records, fixes)
    order = taken_order(source, timed.readings_s, timed.clock)
    seconds = timed.readings_s[order]
    spread(seconds)
    latitude, longitude = np.array([fix.sentence.geographic for fix in fixes]).T.copy()
    drop_wild(source, longitude, latitude, "geographic")
    sound = np.flatnonzero(~np.isnan(longitude))
    sound = sound[np.unique(timed.fixes_s[sound], return_index=True)[1]]
    track = Track(timed.fixes_s[sound])
    heights = np.array([fixes[row].sentence.height for row in sound], float)
    known = ~np.isnan(heights)
    up_m = Track(timed.fixes_s[sound[known]]).values_at(seconds, heights[known]) if known.any() else None
    codes = np.array([_GGA_CODES.get(fixes[row].sentence.quality or "", 1) for row in sound], np.uint8)
    numbers, names = line_names(records)
    lines = lines_of(numbers[order], names)
    return SurveyFile(
        FORM,
        records.fields_nt[order],
        "geographic",
        track.values_at(seconds, longitude[sound]),
        track.values_at(seconds, latitude[sound]),
        nanoseconds(seconds),
        timed.clock,
        timed.uncertainty_s,
        up_m=None if up_m is None else up_m.astype(np.float32),
        quality=track.quality_at(seconds, codes),
        lines=lines if len(lines) > 1 else (),  # With a receiver, one may walk a whole field without ending a line.
        skipped=source.skipped,
    )
