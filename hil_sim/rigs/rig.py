"""What the simulated boards ask of an instrument's analog side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Protocol, runtime_checkable

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from rtdaq.files.schema import Section

_Arm = Annotated[float, Meta(ge=-100, le=100)]
Offset = Annotated[
    tuple[_Arm, _Arm, _Arm], Meta(description="The instrument's centre from the antenna: right, forward, up.")
]
Height = Annotated[float, Meta(ge=0, le=100, description="The instrument's centre above the ground.")]
Swath = Annotated[float, Meta(ge=0, le=100, description="Width of the strip whose items count as driven over.")]


@dataclass(frozen=True)
class Stimulus:
    """What the boards put on their output terminals during one stretch of samples."""

    volts: NDArray[np.float64]  # At the amplifier's input. Zeros where nothing drives it.
    select: NDArray[np.uint8]  # Bit k is the line that connects coil k.
    enabled: bool = True  # The amplifier's enable line.
    open_coil: bool = False  # A fault: the circuit is broken.
    amplifier_gain: float = 1.0  # A fault where it is not 1.


class Rig(Protocol):
    signals: tuple[str, ...]  # The names of the rows that `render` returns.

    def render(self, start_s: float, step_s: float, stimulus: Stimulus) -> NDArray[np.floating]:
        """Volts at the input terminals, signal × sample, at the true scenario times `start_s + step_s * n`.

        Calls come in order of time. One usually begins where the last ended; after a jump, filters start afresh.
        """

    def coil_current_a(self) -> float:
        """The current at the end of the last stretch; 0 where there is no transmitter."""


@runtime_checkable
class SerialRig(Protocol):
    """A rig that also speaks on serial ports, through `World.send`."""

    def run(self, times_s: NDArray[np.float64], levels: Mapping[str, NDArray[np.float64]]) -> None:
        """Live through these ticks of the sample clock, with these levels on the control inputs that are wired."""


class RigSettings(Section, frozen=True):
    """An instrument's table in a scenario. A subclass gives its own defaults, and is `SETTINGS` in its module."""

    offset_m: Offset = (0.0, 0.0, -1.0)
    height_m: Height = 0.7
    swath_m: Swath = 0.9

    def rig(self, world: Any) -> Rig:
        """Given the `World`, which is built from these settings and so cannot be named here."""
        raise NotImplementedError
