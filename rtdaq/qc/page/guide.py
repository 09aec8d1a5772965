"""Where the sensor is and which way the cart faces, and from those the steering."""

import math

import numpy as np
import shapely

from rtdaq.qc.page.layer import Frame
from rtdaq.site.steering import Steering

_BASELINE_M = 0.25  # Of a heading from the track.


class Guide:
    """Its places are eastings and northings."""

    def __init__(self) -> None:
        self.place: tuple[float, float] | None = None
        self.stated_deg: float | None = None  # The daemon's own heading, which knows of reversing.
        self._anchor: tuple[float, float] | None = None
        self._track_deg: float | None = None
        self._steering: Steering | None = None
        self._done: list[int] = []
        self._news: Frame = {}
        self._moved = False

    def follow(self, steering: Steering | None) -> None:
        self._steering = steering
        self._news |= self.whole()

    def move(self, place: tuple[float, float] | None) -> None:
        """None if the reading has no place."""
        self.place, self._moved = place, True
        if place and math.dist(anchor := self._anchor or place, place) >= _BASELINE_M:
            self._anchor, self._track_deg = place, math.degrees(math.atan2(place[0] - anchor[0], place[1] - anchor[1]))
        self._anchor = self._anchor or place

    def news(self) -> Frame:
        news, self._news = self._news, {}
        if self._moved:
            self._moved, news["sensor"] = False, self.place and self._sensor(self.place)
            if (done := self._lines_done()) != self._done:
                self._done = news["done"] = done
        return news

    def whole(self) -> Frame:
        if self._steering is None:
            return {"plan": None, "done": []}
        plan = self._steering.plan
        lines = [shapely.get_coordinates(line).round(3) for line in plan.lines]
        about = {"kind": plan.kind, "heading_deg": plan.pattern.heading_deg, "spacing_m": plan.pattern.spacing_m}
        return {"plan": {**about, "lines": lines}, "done": self._lines_done()}

    def _sensor(self, place: tuple[float, float]) -> Frame:
        heading_deg = self._track_deg if self.stated_deg is None else self.stated_deg
        heading_rad = None if heading_deg is None else math.radians(heading_deg)
        steer = self._steering and self._steering.steer(place, heading_rad)
        return {"place": place, "heading_rad": heading_rad, "steer": steer and steer._asdict()}

    def _lines_done(self) -> list[int]:
        return np.flatnonzero(self._steering.done).tolist() if self._steering else []
