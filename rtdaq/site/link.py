"""The pipeline's side of a site: `Known` events go to the survey engines, and what those find is handed out.

It has no I/O, so a run that began from a site replays without it.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rtdaq.arrays import Records
from rtdaq.events import Armed, Known, KnownTarget
from rtdaq.instruments.stage import Stage
from rtdaq.messages import Message, Result
from rtdaq.publish import wire
from rtdaq.site.packing import unpack_records, unpack_source
from rtdaq.site.setups import Setup, are_alike, earth_of, signature_of
from rtdaq.tracking.survey.site_engine import Recalled, SiteEngine
from rtdaq.tracking.survey.site_store import as_earlier
from rtdaq.tracking.survey.site_targets import DUG, Change, Hole, site_id
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.targets import Target

ENVELOPE = ("topic", "v", "run", "seq", "sample", "time_ns", "flags", "device")


class Taken(NamedTuple):
    """What one instrument's engine has gained since it was last asked."""

    device: str
    sample: int  # As far as it has got.
    width_m: float
    drives: int
    setup: Setup
    soundings: list[Records]
    changes: dict[str, Change]


class SiteLink:
    """It does nothing until a `Known` event says that there is a site."""

    def __init__(self) -> None:
        self._ids: Iterator[str] | None = None
        self._stages: dict[str, tuple[Stage, Armed]] = {}
        self._engines: dict[str, tuple[SiteEngine, tuple[float, ...]]] = {}

    def attach(self, stage: Stage, armed: Armed) -> None:
        self._stages.setdefault(armed.device, (stage, armed))
        holder = getattr(stage, "dig_list", None)
        if self._ids and holder is not None and armed.device not in self._engines:
            plain = holder.engine
            holder.engine = SiteEngine(plain.model, plain.policy, plain.describer, self._ids)
            self._engines[armed.device] = holder.engine, signature_of(plain)

    def hear(self, known: Known) -> Iterator[Result]:
        if self._ids is None and not known.instrument:  # A replay that starts later than this goes without the site.
            self._ids = (site_id(known.series, number) for number in itertools.count(1))
            for stage, armed in list(self._stages.values()):
                self.attach(stage, armed)
        if known.instrument in self._engines:
            engine, signature = self._engines[known.instrument]
            for result in inform(engine, signature, known):
                result.sample = engine.sample
                yield result

    def take(self) -> list[Taken]:
        taken = []
        for device, (engine, signature) in self._engines.items():
            state = engine.policy.threshold, engine.height_m, earth_of(engine), engine.unsearched()
            taken.append(
                Taken(
                    device,
                    engine.sample,
                    engine.width_m,
                    engine.model.drives,
                    Setup(self._stages[device][1], signature, *state),
                    *engine.take(),
                )
            )
        return taken


def inform(
    engine: SiteEngine, signature: tuple[float, ...], known: Known, stale: frozenset[str] = frozenset()
) -> Iterator[Result]:
    """`signature` is the engine's own. Any new fit is preferred to that of a target whose id is in `stale`."""
    alike = {number for number, run in known.runs.items() if are_alike(run.signature, signature)}
    orders = {number: run.order for number, run in known.runs.items()} | {known.run: 0}
    rate_hz = engine.policy.rate_hz

    def soundings(run: int, body: bytes) -> Records:
        records = unpack_records(body)
        records["sample"] *= rate_hz / known.runs[run].rate_hz
        return as_earlier(records, orders[run])

    def source(run: int, body: bytes | None) -> FittedSource | None:
        return unpack_source(body) if body and (run in alike or run == known.run) else None

    def recalled(target: KnownTarget) -> Recalled:
        message, digs, hole = wire.unpack(target.message), [], None
        is_ours = message["device"] == known.instrument
        for dig in target.digs:
            fitted = source(dig.run, dig.source) if is_ours else None
            dug = target_from(wire.unpack(dig.message), fitted)
            fitted = fitted or (hole.source if hole else None)
            hole = Hole(dig.number, message["dig"], dug, fitted)
            after = {orders[run]: seconds * rate_hz for run, seconds in dig.after_s.items() if run in orders}
            digs.append((hole.target.position, fitted, after))
        fitted = source(target.run, target.source) if is_ours else None
        return Recalled(target_from(message, fitted), fitted, hole, digs, is_ours, message["id"] in stale)

    for cell in known.forgotten:
        engine.store.forget(cell)
    if known.tile:
        engine.store.hold(known.tile, [soundings(run, body) for run, body in known.soundings if run in alike])
    return engine.recall(map(recalled, known.targets))


def target_from(message: Message, source: FittedSource | None) -> Target:
    fields = {key: value for key, value in message.items() if key not in ENVELOPE}
    position = source.position if source else np.array([message["easting"], message["northing"], 0.0])
    return Target(message["id"], position, fields, tuple(flag for flag in message["flags"] if flag != DUG))
