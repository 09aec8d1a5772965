"""From a run over a test item to the settings that correct the coils' gains."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.config import Config
from rtdaq.instruments.alltem.channels import AXES, COMBINATIONS, RECEIVERS
from rtdaq.instruments.alltem.section import AlltemSection
from rtdaq.instruments.alltem.stage import AlltemStage
from rtdaq.instruments.emtg.layout import CUBES
from rtdaq.instruments.emtg.section import EmtgSection
from rtdaq.instruments.emtg.stage import EmtgStage
from rtdaq.messages import Message, Result
from rtdaq.pipeline import Pipeline
from rtdaq.record.reader import Recording
from rtdaq.tracking.models.induction import Coils
from rtdaq.tracking.survey.engine import Describer
from rtdaq.tracking.survey.fit import Fit
from rtdaq.tracking.survey.gains import estimate_gains
from rtdaq.tracking.survey.sources import FittedSource

_KEPT_FITS = 8  # Each takes some 10 MB, and the run may be a whole survey.


class _Recorder:
    """A describer that notes each fit that it is handed."""

    def __init__(self, describer: Describer, fitted: list[tuple[FittedSource, Fit]]) -> None:
        self.unfitted, self._describe, self._fitted = describer.unfitted, describer.describe, fitted

    def describe(self, source: FittedSource, fit: Fit, index: int) -> Iterable[Result]:
        self._fitted.append((source, fit))
        return self._describe(source, fit, index)


def last_fits(recording: Recording, config: Config, wanted: str | None) -> tuple[list[Message], dict[str, Fit]]:
    """The induction instruments' dig list, and by id the last fit of the wanted target, or else of the latest few."""
    pipeline = Pipeline(config, recording.header.run)
    stages = {n: s for n in config.instruments if isinstance(s := pipeline.stage(n), AlltemStage | EmtgStage)}
    fitted: list[tuple[FittedSource, Fit]] = []
    targets: dict[str, Message] = {}
    fits: dict[str, Fit] = {}

    def steps() -> Iterator[Iterator[Message]]:
        yield from map(pipeline.process, recording.events())
        yield pipeline.finish()

    for messages in steps():
        for stage in stages.values():
            if stage.engine is not None and not isinstance(stage.engine.describer, _Recorder):
                stage.engine.describer = _Recorder(stage.engine.describer, fitted)
        targets |= {each["id"]: each for each in messages if each["topic"] == "target" and each["device"] in stages}
        for source, fit in fitted:  # Only now have they their ids.
            if source.target_id and wanted in (None, source.target_id):
                fits.pop(source.target_id, None)
                fits = dict([*fits.items(), (source.target_id, fit)][-_KEPT_FITS:])
        fitted.clear()
    return [each for each in targets.values() if "withdrawn" not in each["flags"]], fits


def corrected_coils(profile: AlltemSection | EmtgSection, fit: Fit) -> tuple[list[str], Floats, Floats, dict[str, Any]]:
    """The coils' names, their gains over the settings in use, the standard errors, and the new `coils` settings."""
    assert isinstance(fit.model, Coils)
    drives, channels, normals = fit.model.windings[:, (0, 1, 5)].T.astype(int)
    if isinstance(profile, EmtgSection):
        # Within a difference, unequal cubes look like misplaced ones. The hum balances those, but not the axes.
        gains, errors = estimate_gains(fit, [(normals == np.arange(3)[:, None]) & (channels >= 0)])
        shares = np.tile(gains, CUBES) * (profile.coils.gains or 1.0)
        return [f"axis {axis}" for axis in "xyz"], gains, errors, {"gains": shares.round(6).tolist()}
    wired = [[*COMBINATIONS[axis].values(), axis] for axis in AXES]  # A transmitter's channel is -1.
    coil_of = np.array([wired[drive][channel] for drive, channel in zip(drives, channels, strict=True)])
    gains, errors = estimate_gains(fit, [coil_of == np.array(names)[:, None] for names in (AXES, RECEIVERS)])
    gain_of = dict(zip((*AXES, *RECEIVERS), gains.tolist(), strict=True))
    settings = {
        key: {name: float(f"{turns * gain_of[name]:.6g}") for name, turns in getattr(profile.coils, key).items()}
        for key in ("transmitter_turns", "receiver_turns")
    }
    return [*(f"transmitter {n}" for n in AXES), *(f"receiver {n}" for n in RECEIVERS)], gains, errors, settings
