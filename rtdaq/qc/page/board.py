"""Everything that the page shows, gathered from the stream: whole for a new page, and then as news."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import fmean

from rtdaq.commands import DIG_KINDS
from rtdaq.config import config_from_tables
from rtdaq.errors import InputError
from rtdaq.files.schema import Place
from rtdaq.messages import Message
from rtdaq.qc.page import views
from rtdaq.qc.page.ground import Ground, Update
from rtdaq.qc.page.guide import Guide
from rtdaq.qc.page.layer import Frame, Layer
from rtdaq.qc.reference import parse_reference
from rtdaq.qc.settings import QcSettings
from rtdaq.readings import READINGS, Kind
from rtdaq.site.coverage import TILE_M
from rtdaq.site.swaths import SwathGatherer, Swaths

TOPICS = ("config", "health", "event", "clock", "gps.fix", *READINGS, "em.waveform", "beacon", "target")

_MOST_EVENTS = 200
_MOST_TARGETS = 200_000
_MOST_LAYERS = 16
_SITE_M = 50_000.0  # Further from the origin than this is another site, and another map.
_SHOWN_HEALTH = ("verdict", "reasons", "checks", "alarms", "line", "test", "recording", "time_ns", "run")


class Board:
    """The map outlives a restart of the daemon, since the survey does."""

    def __init__(self) -> None:
        self.run: str | None = None
        self.rates_hz: dict[str, float] = {}
        self.layers: dict[str, Layer] = {}
        self._runs: deque[str] = deque(maxlen=1000)
        self._qc = QcSettings()
        self._items: list[str] = []
        self._cursors: dict[str, Frame] = {}
        self._health: Frame | None = None
        self.ground, self.guide = Ground(None), Guide()
        self._guiding: str | None = None  # The instrument whose sensor is steered: the first that gives readings.
        self._gatherer = SwathGatherer(self._qc)
        self._swaths: list[tuple[str, Swaths]] = []  # Of runs that have ended, until the ground takes them.
        self._site: Frame | None = None
        self._depth: Frame | None = None
        self._tiles: dict[str, Frame] = {}
        self._gaps: dict[str, Frame] = {}
        self._curves: dict[str, Frame] = {}
        self._epsg: int | None = None
        self._origin: tuple[float, float] | None = None
        self._targets: dict[str, Frame] = {}
        self._events: deque[Frame] = deque(maxlen=_MOST_EVENTS)
        self._news: Frame = {}
        self._changed_shape = False

    def take(self, message: Message) -> None:
        if message["run"] != self.run or message.get("restarted"):
            self._begin(message["run"])
        topic = message["topic"]
        self._gatherer.add(message)
        if message.get("missed") and (layer := self.layers.get(message.get("device", ""))):
            layer.trail.lift()
        if kind := READINGS.get(topic):
            self._reading(message, kind)
        elif topic == "em.waveform" and (layer := self.layers.get(message["device"])):
            layer.show(**views.waveform(message, self._cursors.get(message["device"], {})))
        elif topic == "beacon":
            self._beacon(message)
        elif topic == "target":
            self._target(views.target(message))
        elif topic == "gps.fix":
            self.guide.stated_deg = message.get("heading_deg")
        elif topic == "health":
            self._take_health(message)
        elif topic == "event":
            self._event(message)
        elif topic == "config":
            self._configure(message)

    def survey(self) -> Callable[[], Update]:
        """The slow work that brings the ground up to date. Another thread may do it, and `show` takes its result."""
        swaths, self._swaths = [*self._swaths, *self._gatherer.take().items()], []
        return partial(self.ground.update, swaths)

    def show(self, update: Update) -> None:
        if update.site:
            if bounds := update.site.get("bounds"):
                self._origin = self._origin or _origin_near(*bounds[:2])
            self._site, self._changed_shape = {**update.site, "kinds": DIG_KINDS}, True
        for name, tiles in update.tiles.items():
            self._tiles.setdefault(name, {}).update(tiles)
            self._news.setdefault("tiles", {}).setdefault(name, {}).update(tiles)
        if update.gaps:
            self._news["gaps"] = self._gaps = self._gaps | update.gaps
        for target in update.targets:
            self._target(target)
        if update.replanned:
            self.guide.follow(update.steering)

    def show_depth(self, depth: Frame) -> None:
        self._news["depth"] = self._depth = depth

    def curves(self, key: str) -> Frame | None:
        return self._curves.get(key)

    def news(self) -> Frame:
        """What has changed since the last call. After a change of shape, such as a new instrument, that is all."""
        news, self._news = self._news | self.guide.news(), {}
        layers = {name: changes for name, layer in self.layers.items() if (changes := layer.news())}
        if self._changed_shape:
            self._changed_shape = False
            return self.whole()
        return {**news, "layers": layers} if layers else news

    def whole(self) -> Frame:
        """Call it right after `news`, so that later news follows on from it."""
        return {
            "whole": True,
            "run": self.run,
            "origin": self._origin,
            "health": self._health,
            "layers": {name: layer.whole() for name, layer in self.layers.items()},
            "targets": self._targets,
            "site": self._site,
            "depth": self._depth,
            "tile_m": TILE_M,
            "tiles": self._tiles,
            "gaps": self._gaps,
            **self.guide.whole(),
            "events": list(self._events),
        }

    def _begin(self, run: str) -> None:
        self._gather_anew()
        self.guide.stated_deg = self._guiding = None
        if run in self._runs:  # It is being replayed again.
            self._clear_map(self.ground.folder)
        elif self.run is not None:
            self._log({"time_ns": None, "level": "warning", "text": "The daemon restarted. The map is kept."})
        self._runs.append(run)
        self.run, self.rates_hz, self._health, self._changed_shape = run, {}, None, True
        for layer in self.layers.values():
            layer.restart()

    def _gather_anew(self) -> None:
        self._swaths += self._gatherer.take(last=True).items()
        self._gatherer = SwathGatherer(self._qc)

    def _clear_map(self, folder: Path | None) -> None:
        self.layers, self._targets, self._curves, self._origin, self._changed_shape = {}, {}, {}, None, True
        self.ground, self.guide, self._site, self._tiles, self._gaps = Ground(folder), Guide(), None, {}, {}
        self._gatherer.take(last=True)
        self._swaths, self._depth = [], None

    def _configure(self, message: Message) -> None:
        self._qc, self._items, self._cursors = QcSettings(), [], {}
        # A later release's config may have keys that this one does not know. The page then does without cursors.
        with suppress(InputError):
            config = config_from_tables(message["config"], Place("the daemon's config"))
            self._qc, self._items = config.qc, list(parse_reference(config.qc.reference))
            self._cursors = {name: views.pick_cursors(config, name) for name in config.instruments}
        self._gather_anew()

    def _take_health(self, health: Message) -> None:
        instruments = health["instruments"]
        self.rates_hz = {name: state["rate_hz"] for name, state in instruments.items() if state["rate_hz"]}
        epsg, site = health["gps"]["epsg"] or self._epsg, health.get("site")
        folder = Path(site["path"]) if site and site.get("path") else None
        if self._epsg not in (None, epsg) or folder != self.ground.folder:
            self._clear_map(folder)
        self._epsg = epsg
        coils = [state["transmitter"] is not False for state in instruments.values() if "current_a" in state]
        self._news["health"] = self._health = {
            **{key: health.get(key) for key in _SHOWN_HEALTH},
            "instruments": list(instruments),
            "transmitter": any(coils) if coils else None,
            "background": any(state.get("background", "off") != "off" for state in instruments.values()),
            "surveys": not all(state.get("station") for state in instruments.values()),
            "items": self._items,
        }

    def _layer(self, name: str, layer: Layer) -> Layer:
        if len(self.layers) == _MOST_LAYERS:
            del self.layers[next(iter(self.layers))]
        self.layers[name], self._changed_shape = layer, True
        return layer

    def _on_map(self, easting: float, northing: float) -> tuple[float, float]:
        if self._origin and not self.ground.folder and math.dist(self._origin, (easting, northing)) > _SITE_M:
            self._clear_map(None)
        if self._origin is None:
            self._origin, self._changed_shape = _origin_near(easting, northing), True
        return easting - self._origin[0], northing - self._origin[1]

    def _reading(self, reading: Message, kind: Kind) -> None:
        device = reading["device"]
        if device not in self.rates_hz:
            return
        time_s = round(reading["sample"] / self.rates_hz[device], 4)
        placed = kind.points(reading)
        points = [(*self._on_map(easting, northing), signal) for easting, northing, signal in placed]
        if (layer := self.layers.get(device)) is None:
            about = views.about(reading, kind)
            layer = self._layer(device, Layer(about, self._qc.swath_m or kind.swath_m, break_s=1.0))
        for trace, values in views.strip_values(reading, kind).items():
            layer.chart(trace, [time_s, *values])
        layer.show(**views.decays(reading))
        layer.place(time_s, points)
        self._guiding = self._guiding or device
        if device == self._guiding:
            self.guide.move((fmean(at[0] for at in placed), fmean(at[1] for at in placed)) if placed else None)

    def _beacon(self, beacon: Message) -> None:
        device = beacon["device"]
        if device not in self.rates_hz or beacon["position"] is None:
            return
        if (layer := self.layers.get(device)) is None:
            layer = self._layer(device, Layer(views.STATION, None, break_s=3.0))
        time_s, ellipse = beacon["sample"] / self.rates_hz[device], views.ellipse(beacon["covariance"])
        error_cm = 100 * ellipse["long_m"] if ellipse else None
        layer.chart("", [time_s, error_cm])
        layer.place(time_s, [(float(beacon["position"][0]), float(beacon["position"][1]), error_cm)])
        layer.show(ellipse=ellipse, stations=beacon.get("stations"))

    def _target(self, shown: Frame) -> None:
        """On a site an id is for life. Elsewhere each run has its own."""
        key, target = shown["id"] if self.ground.folder else f"{shown['run']} {shown['id']}", None
        self._curves.pop(key, None)
        if "withdrawn" in shown["flags"]:
            self._targets.pop(key, None)
        else:
            x, y = self._on_map(shown["easting"], shown["northing"])
            self._targets[key] = target = {**shown, "x": round(x, 3), "y": round(y, 3)}
            if "curves" in shown:
                self._curves[key], target["curves"] = shown["curves"], True
            if len(self._targets) > _MOST_TARGETS:
                del self._targets[oldest := next(iter(self._targets))]
                self._curves.pop(oldest, None)
        self._news.setdefault("targets", {})[key] = target

    def _event(self, event: Message) -> None:
        if self._health and (event["kind"], event.get("source")) == ("alarm", "checks"):
            # The checks themselves have failed, so no further health may come to say so.
            self._news["health"] = self._health = {**self._health, "verdict": "NO-GO", "reasons": [event["text"]]}
        if event["kind"] == "gap" and (layer := self.layers.get(event.get("device", ""))):
            layer.trail.lift()
        self._log({key: event[key] for key in ("time_ns", "level", "text")})

    def _log(self, entry: Frame) -> None:
        self._events.append(entry)
        self._news.setdefault("events", deque(maxlen=_MOST_EVENTS)).append(entry)


def _origin_near(easting: float, northing: float) -> tuple[float, float]:
    return easting // 100 * 100, northing // 100 * 100
