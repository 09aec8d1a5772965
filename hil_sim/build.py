"""How the instruments differ from their drawings."""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from hil_sim.arrays import Floats
from hil_sim.physics.noise import generator
from rtdaq.files.schema import Section


class BuildSettings(Section, frozen=True):
    """Seeded errors that stay the same for a whole run. The default is none."""

    gain_error: Annotated[float, Meta(ge=0, le=0.2, description="Of an induction instrument's coils, rms.")] = 0.0
    position_error_m: Annotated[
        float, Meta(ge=0, le=0.02, description="Of each loop or sensor along each axis, rms.")
    ] = 0.0


class Build:
    def __init__(self, settings: BuildSettings, seed: int) -> None:
        self._settings, self._seed = settings, seed
        self.truth: dict[str, dict[str, Any]] = {}

    def gains(self, instrument: str, part: str, count: int) -> Floats:
        gains = 1 + self._settings.gain_error * self._draw(instrument, part, (count,))
        if self._settings.gain_error:
            self.truth.setdefault(instrument, {})[f"{part}_gains"] = gains.tolist()
        return gains

    def shifts_m(self, instrument: str, part: str, count: int) -> Floats:
        """Count × 3, to be added to where the drawing has them."""
        shifts_m = self._settings.position_error_m * self._draw(instrument, part, (count, 3))
        if self._settings.position_error_m:
            self.truth.setdefault(instrument, {})[f"{part}_shifts_m"] = shifts_m.tolist()
        return shifts_m

    def _draw(self, instrument: str, part: str, shape: tuple[int, ...]) -> Floats:
        return np.clip(generator(self._seed, "build", instrument, part, len(shape)).standard_normal(shape), -4, 4)
