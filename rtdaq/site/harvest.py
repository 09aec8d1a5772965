"""What a run brings to a site, gathered from its messages and its engines. Live runs and recordings both go by this."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rtdaq.arrays import Records
from rtdaq.config import Config
from rtdaq.messages import Message
from rtdaq.readings import READINGS
from rtdaq.site import swaths
from rtdaq.site.link import Taken
from rtdaq.site.packing import pack_records, pack_source
from rtdaq.site.setups import Setup
from rtdaq.site.site import Bounds
from rtdaq.site.swaths import SwathGatherer, Swaths
from rtdaq.tracking.survey.grid import Cell
from rtdaq.tracking.survey.site_store import TILE_M

TOPICS = (*swaths.TOPICS, "target", "health")
_MOST_WAITING = 20_000  # Messages.


class Piece(NamedTuple):
    """Some soundings in one tile."""

    device: str
    tile: Cell
    size: int
    body: bytes


class Version(NamedTuple):
    """A target as one run left it."""

    message: Message
    source: bytes | None
    dig: int | None = None  # The latest of the target's digs that it takes into account.


@dataclass
class Findings:
    epsg: int | None = None
    start_ns: int | None = None
    seconds: float = 0.0
    bounds: Bounds | None = None
    setups: dict[str, Setup] = field(default_factory=dict)
    pieces: list[Piece] = field(default_factory=list)
    swaths: list[tuple[str, Swaths]] = field(default_factory=list)
    versions: dict[str, Version] = field(default_factory=dict)


class Harvest:
    def __init__(self, config: Config) -> None:
        self.findings = Findings()
        self._rates_hz = {name: profile.daq.rate_hz for name, profile in config.instruments.items()}
        self._swaths = SwathGatherer(config.qc)
        self._waiting: deque[Message] = deque()
        self._reached: dict[str, int] = {}

    def add(self, messages: Iterable[Message], taken: Iterable[Taken], *, last: bool = False) -> None:
        """Consecutive messages of `TOPICS`, and what the engines gained while those were made."""
        findings, targets, places = self.findings, {}, []
        for each in (taken := list(taken)):
            findings.setups[each.device], self._reached[each.device] = each.setup, each.sample
            self._rates_hz[each.device] = each.setup.armed.rate_hz
        for message in messages:
            if (topic := message["topic"]) == "target":
                targets[message["id"]] = message
                continue
            self._waiting.append(message)
            if topic in READINGS:
                self._follow(message)
                places += [point[:2] for point in READINGS[topic].points(message)]
            elif topic == "gps.fix" or message.get("kind") == "grid":
                findings.epsg = message["epsg"] or findings.epsg
            elif topic == "health":
                findings.epsg = message.get("gps", {}).get("epsg") or findings.epsg
        findings.bounds = bounds_of([*places, *corners(findings.bounds)])
        for each in taken:
            if each.soundings:
                findings.pieces += pieces_of(each.device, np.concatenate(each.soundings))
            for target_id, (source, dig) in each.changes.items():
                if message := targets.get(target_id, {}):
                    findings.versions[target_id] = Version(message, pack_source(source) if source else None, dig)
        self._cover(last)

    def _follow(self, reading: Message) -> None:
        findings, seconds = self.findings, reading["sample"] / self._rates_hz[reading["device"]]
        findings.seconds = max(findings.seconds, seconds)
        if reading["time_ns"] is not None and "date_doubtful" not in reading["flags"]:
            findings.start_ns = reading["time_ns"] - round(seconds * 1e9)

    def _cover(self, last: bool) -> None:
        """Ground counts as covered only once the engine has its soundings, so that a kill leaves no silent gap."""
        while self._waiting:
            message = self._waiting[0]
            ahead = message["topic"] in READINGS and message["sample"] > self._reached.get(message["device"], np.inf)
            if ahead and not last and len(self._waiting) < _MOST_WAITING:
                break
            self._swaths.add(self._waiting.popleft())
        covered = self._swaths.take(last=last).items()
        self.findings.swaths += [(name, each) for name, each in covered if each.covered or each.lines]


def pieces_of(device: str, soundings: Records) -> list[Piece]:
    tiles, which = np.unique(soundings["position"][:, :2] // TILE_M, axis=0, return_inverse=True)
    parts = (soundings[which.ravel() == index] for index in range(len(tiles)))
    pairs = zip(tiles.astype(int).tolist(), parts, strict=True)
    return [Piece(device, (x, y), len(part), pack_records(part)) for (x, y), part in pairs]


def corners(bounds: Bounds | None) -> list[tuple[float, float]]:
    return [(x, y) for x in bounds[::2] for y in bounds[1::2]] if bounds else []


def bounds_of(places: list[tuple[float, float]]) -> Bounds | None:
    if not places:
        return None
    eastings, northings = zip(*places, strict=True)
    return min(eastings), min(northings), max(eastings), max(northings)
