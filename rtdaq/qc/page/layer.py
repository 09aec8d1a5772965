"""What the page shows of one instrument: its strip charts and its path."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.qc.page.trail import Trail
from rtdaq.readings import Point

Row = list[float | None]  # Seconds, then a value for each series.
Frame = dict[str, Any]

STRIP_S = 30.0
_MOST_ROWS = 10_000


class Layer:
    """`about` describes it to the page. Positions are relative to the map's origin."""

    def __init__(self, about: Frame, swath_m: float | None, break_s: float) -> None:
        """The path breaks where `break_s` pass with no position."""
        self.about = {**about, "swath_m": swath_m, "strip_s": STRIP_S}
        self.trail = Trail(swath_m / 8 if swath_m else 0.05)
        self._break_s = break_s
        self._placed_s = -math.inf
        self._strips: defaultdict[str, deque[Row]] = defaultdict(lambda: deque(maxlen=_MOST_ROWS))
        self._latest: Frame = {}
        self._news: Frame = {}

    def show(self, **latest: Any) -> None:
        """Things of which only the latest matters, such as a waveform."""
        self._latest |= latest
        self._news |= latest

    def chart(self, trace: str, row: Row) -> None:
        self._strips[trace].append(row)
        self._news.setdefault("strips", {}).setdefault(trace, []).append(row)

    @property
    def signals(self) -> list[str]:
        """The series that are measured evenly and often enough to have a spectrum."""
        return [] if self.about["twin"] or self.about["station"] else list(self.about["series"])

    def recent(self, signal: str) -> Floats:
        """Rows of seconds and one of `signals`, which is NaN where it is unknown."""
        column = 1 + self.signals.index(signal)
        return np.array([(row[0], row[column]) for row in self._strips.get("", ())], float).reshape(-1, 2)

    def place(self, time_s: float, points: Sequence[Point]) -> None:
        if not points:
            return
        if not 0 <= time_s - self._placed_s <= self._break_s:
            self.trail.lift()
        self._placed_s = time_s
        self.trail.add(points)
        self.show(cart=[sum(x for x, _, _ in points) / len(points), sum(y for _, y, _ in points) / len(points)])

    def restart(self) -> None:
        """The daemon's samples count from 0 again. The path stays."""
        self._strips.clear()
        self._latest.clear()
        self._news.clear()
        self.trail.lift()

    def news(self) -> Frame:
        news, self._news = self._news, {}
        for trace in news.get("strips", ()):
            rows = self._strips[trace]
            while (rows[0][0] or 0.0) < (rows[-1][0] or 0.0) - STRIP_S:
                rows.popleft()
        first, points = self.trail.news()
        return {**news, "first": first, "points": points.tobytes()} if len(points) else news

    def whole(self) -> Frame:
        strips = {trace: list(rows) for trace, rows in self._strips.items()}
        points = self.trail.rows().tobytes()
        return {"about": self.about, **self._latest, "strips": strips, "first": 0, "points": points}
