"""The magnetometer's config section."""

from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta

from rtdaq.arrays import Floats
from rtdaq.instruments.magnetometer.settings import (
    MOST_SENSORS,
    Baud,
    CorrectionSettings,
    Latency,
    LineSettings,
    LinkSettings,
    Port,
    SignalSettings,
    TargetSettings,
)
from rtdaq.instruments.profile import Profile

_Height = Annotated[float, Meta(ge=0, le=100)]
_Metres = Annotated[float, Meta(ge=-100, le=100)]


class MagnetometerSection(Profile, frozen=True):
    """All of the profile but its stage, so that the front end and the stage can be given it."""

    name: ClassVar[str] = "magnetometer"
    signals: ClassVar[tuple[str, ...]] = ()
    most_noise: ClassVar[float] = 2.0

    offset_m: Annotated[
        tuple[_Metres, _Metres, _Metres],
        Meta(description="The middle of the lowest sensors, from the antenna: right, forward, up."),
    ] = (0.0, 0.0, -1.5)
    height_m: Annotated[
        _Height | Annotated[tuple[_Height, ...], Meta(min_length=1, max_length=MOST_SENSORS)],
        Meta(description="The sensors above the ground: one number, or one for each."),
    ] = 0.3
    across_m: Annotated[
        tuple[_Metres, ...],
        Meta(max_length=MOST_SENSORS, description="For a row: how far each sensor is to the right of the middle."),
    ] = ()
    port: Port = "/dev/rtdaq-magnetometer"
    baud: Baud = 9600
    latency_s: Latency = 0.0
    more_ports: Annotated[
        tuple[LinkSettings, ...],
        Meta(
            max_length=MOST_SENSORS - 1,
            description="Further ports, which carry the last sensors. Each has `port`, and may have `baud`, "
            "`latency_s` and `sensors`, their number.",
        ),
    ] = ()
    lines: LineSettings = LineSettings()
    signal: SignalSettings = SignalSettings()
    corrections: CorrectionSettings = CorrectionSettings()
    targets: TargetSettings = TargetSettings()

    def __post_init__(self) -> None:
        lists = {
            "height_m": self.height_m if isinstance(self.height_m, tuple) else (),
            "across_m": self.across_m,
            "lines.columns": self.lines.columns,
            "corrections.heading_nt": self.corrections.heading_nt,
        }
        for key, values in lists.items():
            if len(values) not in (0, self.sensors) and (key, len(values)) != ("height_m", 1):
                raise ValueError(f"{key} must have one entry for each of the {self.sensors} sensors, not {len(values)}")
        if max(self.targets.sensors, default=0) > self.sensors:
            raise ValueError(f"targets.sensors names a sensor beyond the {self.sensors} that there are")
        if len(np.unique(self.arms()[self.fitted()], axis=0)) < len(self.fitted()):
            raise ValueError("two sensors are in the same place: give each its own height_m or across_m")
        if sum(link.sensors for link in self.more_ports) >= self.sensors:
            raise ValueError("more_ports leave no sensor for `port`: list every sensor in height_m or across_m")

    @property
    def sensors(self) -> int:
        return max(np.size(self.height_m), len(self.across_m), len(self.lines.columns))

    def heights_m(self) -> Floats:
        return np.zeros(self.sensors) + self.height_m

    def arms(self) -> Floats:
        """Each sensor from the point that `offset_m` gives: right, forward, up."""
        heights_m = self.heights_m()
        return np.column_stack((self.across_m or 0 * heights_m, 0 * heights_m, heights_m - heights_m.min()))

    def fitted(self) -> list[int]:
        """The sensors that targets are fitted to, from 0."""
        return sorted({number - 1 for number in self.targets.sensors} or range(self.sensors))

    def links(self) -> dict[str, LinkSettings]:
        """In the order of their sensors, under the names that `ports` gives them."""
        own = self.sensors - sum(link.sensors for link in self.more_ports)
        more = {f"more_ports.{number}": link for number, link in enumerate(self.more_ports, 1)}
        return {"": LinkSettings(self.port, self.baud, self.latency_s, own), **more}

    def ports(self) -> dict[str, tuple[str, int]]:
        return {name: (link.port, link.baud) for name, link in self.links().items()}

    def corrects_lag(self) -> bool:
        return self.corrections.lag and self.corrections.lag_s is None
