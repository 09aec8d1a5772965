"""The array's config section, and what it asks of the hardware."""

from typing import ClassVar

from msgspec import structs

from rtdaq.drivers.plan import Acquisition, Pattern
from rtdaq.drivers.settings import DaqSettings
from rtdaq.instruments.earth_field import TargetSettings
from rtdaq.instruments.mtads.pairing import pulse_levels, tag_volts
from rtdaq.instruments.mtads.settings import (
    AltimeterSettings,
    ConsoleSettings,
    SignalSettings,
    TiltSettings,
    TriggerSettings,
)
from rtdaq.instruments.profile import BoardProfile, Height, Offset

_BOARD = "Dev30"
_ABREAST = tuple((0.25 * place, 0.0, 0.0) for place in range(-3, 4))


class MtadsSection(BoardProfile, frozen=True):
    """All of the profile but its stage, so that the front end and the stage can be given it."""

    name: ClassVar[str] = "mtads"
    signals: ClassVar[tuple[str, ...]] = ()
    most_noise: ClassVar[float] = 2.0

    offset_m: Offset = (0.0, 0.0, -1.5)
    height_m: Height = 0.25
    daq: DaqSettings = DaqSettings(rate_hz=1000.0, inputs={"pps": f"{_BOARD}/ai0"})
    trigger: TriggerSettings = TriggerSettings()
    console_a: ConsoleSettings = ConsoleSettings("/dev/rtdaq-console-a", sensors_m=_ABREAST[:4])
    console_b: ConsoleSettings = ConsoleSettings("/dev/rtdaq-console-b", sensors_m=_ABREAST[4:])
    altimeter: AltimeterSettings = AltimeterSettings(baud=9600)
    tilt: TiltSettings = TiltSettings(baud=9600)
    signal: SignalSettings = SignalSettings()
    targets: TargetSettings = TargetSettings()

    def __post_init__(self) -> None:
        if not self.consoles:
            raise ValueError("console_a.sensors_m must list at least one sensor")
        if (
            not 4 <= self.period_samples <= 1000
            or abs(self.period_samples * self.trigger.rate_hz - self.daq.rate_hz) > 1e-6
        ):
            raise ValueError("daq.rate_hz must be a whole multiple of trigger.rate_hz, from 4 to 1000 times")
        for name, console in self.consoles.items():
            # Each sensor takes 16 characters of 10 bits, the tag 5 and the line's ends 2.
            needed = 10 * (16 * len(console.sensors_m) + 5 * self.tagged + 2) * self.trigger.rate_hz
            if console.baud < needed:
                raise ValueError(f"{name}.baud must be at least {needed:.0f} for its sensors at this trigger.rate_hz")

    @property
    def consoles(self) -> dict[str, ConsoleSettings]:
        both = {"console_a": self.console_a, "console_b": self.console_b}
        return {name: console for name, console in both.items() if console.sensors_m}

    @property
    def period_samples(self) -> int:
        return round(self.daq.rate_hz / self.trigger.rate_hz)

    @property
    def tagged(self) -> bool:
        return bool(self.trigger.pulse and self.trigger.tag)

    def acquisition(self) -> Acquisition:
        samples, period = max(1, round((self.daq.block_s or 0.1) * self.daq.rate_hz)), self.period_samples
        pulse = Pattern("trigger.pulse", self.trigger.pulse, pulse_levels(period, marked=not self.tagged))
        tag = Pattern("trigger.tag", self.trigger.tag, tag_volts(period))
        patterns = (pulse, tag) if self.tagged else (pulse,) if self.trigger.pulse else ()
        daq = self.daq
        if not any(daq.inputs.values()):
            # The board's sample clock runs only while it reads an input, so it reads one that has no wire.
            board = self.trigger.pulse.lstrip("/").partition("/")[0] or _BOARD
            daq = structs.replace(daq, inputs={"pps": f"{board}/ai0"})
        return Acquisition(self.name, daq, samples, samples, patterns=patterns)

    def ports(self) -> dict[str, tuple[str, int]]:
        links = {**self.consoles, "altimeter": self.altimeter, "tilt": self.tilt}
        return {name: (link.port, link.baud) for name, link in links.items()}
