"""The cube's config section, and what it asks of the hardware."""

from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta

from rtdaq.drivers.plan import Acquisition, Drive
from rtdaq.drivers.settings import DaqSettings, TransmitterSettings
from rtdaq.instruments.alltem.channels import AXES, SIGNALS
from rtdaq.instruments.alltem.schedule import Schedule, plan_picks, plan_schedule
from rtdaq.instruments.alltem.settings import (
    BackgroundSettings,
    CoilSettings,
    FilterSettings,
    PickSettings,
    TargetSettings,
)
from rtdaq.instruments.profile import BoardProfile, Height, Mains, Offset

_DAQ = DaqSettings(
    rate_hz=100_000.0,
    inputs={name: f"Dev1/ai{number}" for number, name in enumerate(SIGNALS)} | {"pps": "Dev2/ai0"},
)
_TRANSMITTER = TransmitterSettings(
    output="Dev2/ao0",
    select_lines=tuple(f"Dev3/port0/line{number}" for number in range(len(AXES))),
    enable_line="Dev3/port1/line0",
)


class AlltemSection(BoardProfile, frozen=True):
    """All of the profile but its stage, so that the front end and the stage can be given it."""

    name: ClassVar[str] = "alltem"
    signals: ClassVar[tuple[str, ...]] = SIGNALS
    most_noise: ClassVar[float] = 1e-3

    offset_m: Offset = (0.0, 0.0, -1.0)
    height_m: Height = 0.70
    daq: DaqSettings = _DAQ
    mains_hz: Mains = 60
    period_samples: Annotated[
        int, Meta(ge=0, le=20_000, description="Samples in one triangle; 0 for a frequency of 1.5 × mains.")
    ] = 0
    settle_periods: Annotated[int, Meta(ge=1, le=1000, description="Periods skipped after each change of axis.")] = 3
    stack_periods: Annotated[
        int, Meta(ge=0, le=1000, description="Periods in a burst; 0 for the number nearest 9 that cancels mains.")
    ] = 0
    slip_limit_s: Annotated[
        float, Meta(ge=1e-6, le=1, description="How far the current's corner may move before an alarm.")
    ] = 5e-6
    transmitter: TransmitterSettings = _TRANSMITTER
    background: BackgroundSettings = BackgroundSettings()
    filters: FilterSettings = FilterSettings()
    picks: PickSettings = PickSettings()
    coils: CoilSettings = CoilSettings()
    targets: TargetSettings = TargetSettings()

    def __post_init__(self) -> None:
        rate_hz, filters = self.daq.rate_hz, self.filters
        plan_picks(self.picks, filters, self.schedule().period_samples, rate_hz)
        edges = {
            "band_stop_hz": filters.band_stop_hz[1] if filters.band_stop_order else 0,
            "low_pass_hz": filters.low_pass_hz if filters.low_pass_order else 0,
        }
        for key, edge_hz in edges.items():
            if filters.chain == "report" and edge_hz >= rate_hz / 2:
                raise ValueError(f"filters.{key} must be below half of daq.rate_hz, which is {rate_hz / 2:g} Hz")
        if len(self.transmitter.select_lines) != len(AXES):
            raise ValueError("transmitter.select_lines must name three lines, for the X, Y and Z coils")

    def schedule(self) -> Schedule:
        return plan_schedule(
            self.daq.rate_hz, self.mains_hz, self.period_samples, self.settle_periods, self.stack_periods
        )

    def acquisition(self) -> Acquisition:
        schedule = self.schedule()
        periods = len(AXES) * (schedule.settle_periods + schedule.stack_periods)
        amps = np.tile(self.transmitter.current_a * schedule.triangle(), periods)
        drive = Drive(self.transmitter, amps, np.repeat(np.arange(len(AXES)), schedule.slot_samples))
        if self.daq.block_s:
            samples = max(1, round(self.daq.block_s * self.daq.rate_hz))
            return Acquisition(self.name, self.daq, samples, samples, drive)
        # By the end of the next slot's settling, the fix that follows a burst's middle has normally arrived.
        return Acquisition(self.name, self.daq, schedule.slot_samples, schedule.settle_samples, drive)
