"""What it takes to fit a run's soundings again: its instrument's forward model, and the state of its survey."""

import copy
from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec import Struct

from rtdaq.events import Armed
from rtdaq.tracking.classify.induced import Induced
from rtdaq.tracking.models.forward import Soundings, pose_rows
from rtdaq.tracking.models.magnetic import TotalField
from rtdaq.tracking.survey.engine import Engine

_PROBE = np.array([[0.3, 0.2, -1.0]])  # Off every axis of symmetry.
_SWEEP_M = (0.0, 0.01, 0.0)
_ALIKE = 0.01  # Well within the errors of gain that a fit allows for.


class Setup(Struct, frozen=True):
    armed: Armed
    signature: tuple[float, ...]
    threshold: float
    height_m: float
    earth_nt: tuple[float, float, float] | None  # East, north and up, where the model needs it.
    unsearched: list[list[float]] = []  # Eastings and northings that were still waiting for a fit.

    def pack(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def unpack(cls, body: bytes) -> "Setup":
        return msgspec.msgpack.decode(body, type=cls)


def signature_of(engine: Engine) -> tuple[float, ...]:
    """The shape of a sounding, what each channel reads of one source, and the times of any gates."""
    model, drives = copy.copy(engine.model), np.arange(engine.model.drives)
    if isinstance(model, TotalField):
        model.direction = np.array([0.0, 0.0, -1.0])
    level = np.zeros((len(drives), 3)), np.tile(np.eye(3), (len(drives), 1, 1)), np.tile(_SWEEP_M, (len(drives), 1))
    couplings = model.couplings(Soundings(drives, pose_rows(*level)), _PROBE)[0]
    gates = engine.describer.gates if isinstance(engine.describer, Induced) else None
    shape = model.drives, engine.policy.columns, model.channels
    return *shape, *np.linalg.norm(couplings, axis=0).ravel().tolist(), *(gates.times_s.tolist() if gates else ())


def are_alike(one: Sequence[float], other: Sequence[float]) -> bool:
    """Whether the soundings of two runs with these signatures can go into one fit."""
    return len(one) == len(other) and bool(np.allclose(one, other, rtol=_ALIKE, atol=0))


def earth_of(engine: Engine) -> tuple[float, float, float] | None:
    if not isinstance(model := engine.model, TotalField):
        return None
    east, north, up = (model.strength_nt * model.direction).tolist()
    return east, north, up
