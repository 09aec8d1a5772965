"""The gradiometer's config section, and what it asks of the hardware."""

from typing import ClassVar

import numpy as np

from rtdaq.drivers.plan import Acquisition, Drive
from rtdaq.drivers.settings import DaqSettings, TransmitterSettings
from rtdaq.instruments.emtg.layout import SIGNALS
from rtdaq.instruments.emtg.schedule import Schedule, plan_schedule
from rtdaq.instruments.emtg.settings import (
    BackgroundSettings,
    CoilSettings,
    GateSettings,
    PulseSettings,
    TargetSettings,
)
from rtdaq.instruments.profile import BoardProfile, Height, Mains, Offset
from rtdaq.tracking.models.gates import Gates

_DAQ = DaqSettings(
    rate_hz=120_000.0,
    inputs={name: f"Dev7/ai{number}" for number, name in enumerate(SIGNALS)} | {"pps": "Dev8/ai0"},
)
_TRANSMITTER = TransmitterSettings(
    current_a=10.0,
    amplifier_a_per_v=2.0,
    monitor_v_per_a=0.5,
    current_limit_a=12.5,
    output="Dev8/ao0",
    enable_line="Dev9/port1/line0",
)
_FIX_WAIT_S = 0.03  # This long after a stack's end, the fix that follows its middle has normally arrived.


class EmtgSection(BoardProfile, frozen=True):
    """All of the profile but its stage, so that the front end and the stage can be given it."""

    name: ClassVar[str] = "emtg"
    signals: ClassVar[tuple[str, ...]] = SIGNALS
    most_noise: ClassVar[float] = 15e-6

    offset_m: Offset = (0.0, 0.0, -1.5)
    height_m: Height = 0.2
    daq: DaqSettings = _DAQ
    mains_hz: Mains = 60
    transmitter: TransmitterSettings = _TRANSMITTER
    coils: CoilSettings = CoilSettings()
    pulses: PulseSettings = PulseSettings()
    gating: GateSettings = GateSettings()
    background: BackgroundSettings = BackgroundSettings()
    targets: TargetSettings = TargetSettings()

    def __post_init__(self) -> None:
        self.schedule().gate_edges_s(self.gating, self.daq.rate_hz)
        if self.gating.first_s < self.pulses.fall_s:
            raise ValueError(f"gating.first_s must be at least pulses.fall_s, which is {self.pulses.fall_s:g} s")
        if self.transmitter.select_lines:
            raise ValueError("transmitter.select_lines must be empty, since there is only one coil")

    def schedule(self) -> Schedule:
        return plan_schedule(self.pulses, self.daq.rate_hz, self.mains_hz)

    def acquisition(self) -> Acquisition:
        schedule, rate_hz = self.schedule(), self.daq.rate_hz
        drive = Drive(self.transmitter, self.transmitter.current_a * schedule.waveform(self.pulses, rate_hz))
        if self.daq.block_s:
            samples = max(1, round(self.daq.block_s * rate_hz))
            return Acquisition(self.name, self.daq, samples, samples, drive)
        first = schedule.lead_samples + round(_FIX_WAIT_S * rate_hz)
        return Acquisition(self.name, self.daq, schedule.stack_samples, first, drive)

    def nt_per_v(self) -> float:
        """The field that dies away within the main gate, for a mean of one volt in it."""
        start_s, end_s = self.gating.main_s
        return 1e9 * (end_s - start_s) / self.coils.area_m2

    def gates(self, rate_hz: float, first: int = 1) -> Gates:
        """The gates of a target's `polarizability`. Each gives the moment that is lost from its start to its end.

        With `first` 0, the wide gate in which targets are picked comes before them.
        """
        schedule = self.schedule()
        spans_s = schedule.target_spans_s(self.gating, rate_hz)[first:]
        weights = np.repeat(np.eye(len(spans_s)), 2, axis=1) * np.tile([1, -1], len(spans_s))
        frame_s = schedule.frame_samples / rate_hz
        on_s = (frame_s - self.pulses.rise_s - self.pulses.fall_s) / 2
        return Gates(np.sqrt(spans_s.prod(axis=1)), spans_s.ravel(), weights, frame_s, on_s)
