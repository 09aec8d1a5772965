"""A survey file's readings as the events of a run."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rtdaq.arrays import Floats, Mask
from rtdaq.events import Placed
from rtdaq.record.imports.surveys.positions import DEGREE_M
from rtdaq.record.imports.surveys.survey_file import SurveyFile

_WALKING_M_S = 1.0  # The pace that is assumed of a file with no times,
_LONGEST_INTERVAL_S = 0.25  # unless its readings would then be further apart than this.
_PAUSE_S, _PAUSE_INTERVALS = 1.0, 3  # A longer silence than both breaks the track.
_JUMP_STEPS = 5  # So does a step this many times as long as those around it, in a file with no times.
_RUN_STEPS, _ONWARD = 8, 0.7  # So many steps lead somewhere if they gain this share of their length.
_SHORTEST_BREAK_S, _LONGEST_BREAK_S = 2.0, 3600.0
_EVENT_S, _EVENT_READINGS = 10.0, 4096
_SAMPLED = 100_000


class SurveyEvents:
    """The samples count the time between readings, so that everything else can treat the file as a run.

    They must rise, so they part from the file's times where those stand still, go back or leap by over an hour.
    """

    def __init__(self, survey: SurveyFile, device: str, rate_hz: float, diurnal_nt: Floats | None) -> None:
        self._survey, self._device, self._rate_hz, self._diurnal_nt = survey, device, rate_hz, diurnal_nt
        self._names = {start: name for start, _, name in survey.lines}
        if survey.time_ns is None:
            steps_s, breaks = _paced(survey)
        else:
            steps_s, breaks = np.diff(survey.time_ns) / 1e9, np.zeros(len(survey) - 1, bool)
        self._interval_s = float(np.median(steps_s[:: len(steps_s) // _SAMPLED + 1])) if len(steps_s) else 0.0
        pause_s = max(_PAUSE_S, _PAUSE_INTERVALS * self._interval_s)
        breaks |= (steps_s < 0) | (steps_s > pause_s)
        breaks[[row - 1 for line in survey.lines for row in line[:2] if 0 < row < len(survey)]] = True
        steps_s[breaks] = steps_s[breaks].clip(max(_SHORTEST_BREAK_S, 2 * pause_s), _LONGEST_BREAK_S)
        self._samples = np.zeros(len(survey))
        np.cumsum(np.rint(steps_s * rate_hz, out=steps_s).clip(1, out=steps_s), out=self._samples[1:])
        self._edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(survey)]

    def events(self, time_flags: tuple[str, ...] = ()) -> Iterator[tuple[Placed, float]]:
        """Each with the share of the readings that has then been given."""
        reached, ends, line = 0, {end for _, end, _ in self._survey.lines}, None
        for start, stop in pairwise(self._edges):
            line = self._names.get(start, None if start in ends else line)
            span_s = (self._samples[stop - 1] - self._samples[start]) / self._rate_hz
            pieces = max((stop - start) // _EVENT_READINGS, min(int(span_s / _EVENT_S), (stop - start) // 4), 1)
            for first, end in pairwise(np.linspace(start, stop, pieces + 1).astype(int).tolist()):
                end_sample = int(self._samples[end - 1]) + 1
                event = Placed(
                    round(end_sample * 1e9 / self._rate_hz),
                    self._device,
                    reached,
                    end_sample,
                    self._rate_hz,
                    self._columns(slice(first, end), timed="no_time" not in time_flags),
                    self._survey.coordinates == "geographic",
                    time_flags,
                    self._survey.time_uncertainty_s,
                    line,
                    end == stop,
                )
                reached = end_sample
                yield event, end / len(self._survey)

    def _columns(self, rows: slice, *, timed: bool) -> dict[str, bytes]:
        survey = self._survey
        columns = (
            ("sample", self._samples, "<f8"),
            ("time_ns", survey.time_ns if timed else None, "<i8"),
            ("x", survey.x, "<f8"),
            ("y", survey.y, "<f8"),
            ("up_m", survey.up_m, "<f8"),
            ("quality", survey.quality, "u1"),
            ("fields_nt", survey.fields_nt, "<f8"),
            ("heights_m", survey.heights_m, "<f8"),
            ("diurnal_nt", self._diurnal_nt, "<f8"),
        )
        return {name: values[rows].astype(dtype).tobytes() for name, values, dtype in columns if values is not None}


def _paced(survey: SurveyFile) -> tuple[Floats, Mask]:
    """The time that each step would have taken, and the steps that go from one line to the next."""
    steps = np.column_stack((np.diff(survey.x), np.diff(survey.y)))
    if survey.coordinates == "geographic":
        steps *= DEGREE_M * np.array([np.cos(np.radians(np.nanmedian(survey.y))), 1])
    lengths_m = np.hypot(*steps.T)
    usual_m = _usual_step_m(steps, lengths_m)
    breaks = lengths_m > _JUMP_STEPS * usual_m
    # A step sideways, between two that run opposite ways, is the whole of a turn.
    before, after = steps[:-2], steps[2:]
    reverses = (before * after).sum(axis=1) < -0.9 * lengths_m[:-2] * lengths_m[2:]
    sideways = np.abs((before * steps[1:-1]).sum(axis=1)) < 0.8 * lengths_m[:-2] * lengths_m[1:-1]
    breaks[1:-1] |= reverses & sideways & (np.minimum(lengths_m[:-2], lengths_m[2:]) > usual_m / 2)
    speed_m_s = max(_WALKING_M_S, usual_m / _LONGEST_INTERVAL_S)
    return np.nan_to_num(lengths_m, nan=usual_m).clip(usual_m / 2) / speed_m_s, breaks


def _usual_step_m(steps: Floats, lengths_m: Floats) -> float:
    """Of the steps that lead somewhere. A receiver's noise during a long halt may be most of the file."""
    count = len(steps) // _RUN_STEPS * _RUN_STEPS
    runs_m = lengths_m[:count].reshape(-1, _RUN_STEPS)
    onward = np.hypot(*steps[:count].reshape(-1, _RUN_STEPS, 2).sum(axis=1).T) > _ONWARD * runs_m.sum(axis=1)
    for each_m in (runs_m[onward], lengths_m):
        if len(moving := each_m[each_m > 0]):
            return float(np.median(moving))
    return _WALKING_M_S
