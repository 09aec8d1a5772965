"""What every instrument's config section has, and how an instrument is found by name."""

import importlib
import pkgutil
from pathlib import Path
from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from rtdaq.drivers.plan import Acquisition
from rtdaq.drivers.settings import DaqSettings
from rtdaq.errors import InputError, suggest
from rtdaq.files.schema import Section
from rtdaq.instruments.stage import Stage
from rtdaq.timing.settings import PpsSettings

_HOST_CLOCK_HZ = 10_000.0
_HOST_BLOCK_S = 0.1

Offset = Annotated[
    tuple[float, float, float], Meta(description="The instrument's centre from the antenna: right, forward, up.")
]
Height = Annotated[float, Meta(ge=0, le=100, description="The instrument's centre above the ground.")]
Mains = Annotated[
    Literal[0, 50, 60], Meta(description="The power grid's frequency, which stacking cancels; 0 if there is none.")
]


class Profile(Section, frozen=True):
    """A subclass gives these its own defaults, and is `PROFILE` in its package's `profile` module."""

    name: ClassVar[str]
    signals: ClassVar[tuple[str, ...]]  # The inputs that the stage cannot do without.
    most_noise: ClassVar[float]  # What `qc` allows by default, in the unit of its health's `noise_v` or `noise_nt`.

    offset_m: Offset = (0.0, 0.0, 0.0)

    @property
    def daq(self) -> DaqSettings:
        """With no board there is nothing to set: the samples are ticks of the host's clock."""
        return DaqSettings(rate_hz=_HOST_CLOCK_HZ)

    @property
    def pps(self) -> PpsSettings:
        return PpsSettings()

    def acquisition(self) -> Acquisition:
        samples = round(_HOST_BLOCK_S * _HOST_CLOCK_HZ)
        return Acquisition(self.name, self.daq, samples, samples, has_boards=False)

    def stage(self) -> Stage:
        raise NotImplementedError

    def ports(self) -> dict[str, tuple[str, int]]:
        """The path and baud rate of each of its own serial ports, by the name of the table that has that `port` key.

        Their bytes reach the stage under the name INSTRUMENT.TABLE, or INSTRUMENT for the section's own key, "".
        """
        return {}

    def corrects_lag(self) -> bool:
        """Whether a clock with no pulse is to follow the lag that this instrument's lines show."""
        return True


class BoardProfile(Profile, frozen=True):
    """An instrument on NI boards. A subclass says in `acquisition` what they must do."""

    height_m: Height = 0.0
    daq: DaqSettings = DaqSettings()
    pps: PpsSettings = PpsSettings()


def profile_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.ispkg]


def default_profile(name: str) -> Profile:
    if name not in profile_names():
        raise InputError(f"unknown profile '{name}'; {suggest(name, profile_names())}")
    profile: Profile = importlib.import_module(f"rtdaq.instruments.{name}.profile").PROFILE
    return profile
