"""The array's settings."""

from typing import Annotated

from msgspec import Meta

from rtdaq.files.schema import Section

_Metres = Annotated[float, Meta(ge=-100, le=100)]
_Arm = tuple[_Metres, _Metres, _Metres]
_Field = Annotated[float, Meta(ge=0, le=200_000)]
_Column = Annotated[int, Meta(ge=0, le=100, description="Which number of a line this is, from 1; 0 for none.")]


class TriggerSettings(Section, frozen=True):
    """What makes the consoles take a reading."""

    rate_hz: Annotated[float, Meta(ge=1, le=200, description="Readings a second, also of free-running consoles.")] = 100
    pulse: Annotated[str, Meta(description='The hardware-timed digital line to the consoles; "" if they run free.')] = (
        "Dev30/port0/line0"
    )
    tag: Annotated[
        str, Meta(description='The analog output that numbers the pulses on each console\'s spare input; "" for none.')
    ] = "Dev30/ao0"
    lag_s: Annotated[
        float, Meta(ge=-1, le=1, description="From a pulse to the middle of the time over which a console counts.")
    ] = 0.0


class _Link(Section, frozen=True):
    port: Annotated[str, Meta(description='Its serial port; "" if there is none.')] = ""
    baud: Annotated[int, Meta(ge=300, le=4_000_000, description="The port's speed.")] = 115200
    latency_s: Annotated[
        float, Meta(ge=0, le=5, description="The least time from a reading's start until its line has arrived.")
    ] = 0.0


class ConsoleSettings(_Link, frozen=True):
    """A chain of Geometrics counters that sends one ASCII record a reading."""

    sensors_m: Annotated[
        tuple[_Arm, ...],
        Meta(
            max_length=20,
            description="Each sensor from the array's centre (right, forward, up), in the record's order.",
        ),
    ] = ()


class AltimeterSettings(_Link, frozen=True):
    """An altimeter that looks down and sends lines of text. Without one, the array rides at `height_m`."""

    prefix: Annotated[str, Meta(description="Lines that do not begin with this are ignored.")] = ""
    column: _Column = 1
    scale_m: Annotated[float, Meta(gt=0, le=1000, description="Metres for each unit that it sends.")] = 1.0
    offset_m: Annotated[_Arm, Meta(description="Its place from the array's centre: right, forward, up.")] = (0, 0, 0)


class TiltSettings(_Link, frozen=True):
    """A tilt meter that sends lines of text. Each angle that has a column replaces the receiver's."""

    prefix: Annotated[str, Meta(description="Lines that do not begin with this are ignored.")] = ""
    pitch_column: _Column = 1
    roll_column: _Column = 0
    scales_deg: Annotated[
        tuple[float, float], Meta(description="Degrees nose up, and right side down, for each unit that it sends.")
    ] = (1.0, 1.0)


class RangeSettings(Section, frozen=True):
    """What counts as a reading."""

    range_nt: Annotated[tuple[_Field, _Field], Meta(description="A field outside these limits is no reading.")] = (
        20_000.0,
        100_000.0,
    )
    least_level: Annotated[
        int, Meta(ge=0, le=9999, description="Nor is one with a lower signal level, as in a dead zone.")
    ] = 200

    def __post_init__(self) -> None:
        if self.range_nt[0] >= self.range_nt[1]:
            raise ValueError("range_nt must be [least, most], with the least below the most")


class SignalSettings(RangeSettings, frozen=True):
    """From records to anomalies."""

    low_pass_hz: Annotated[float, Meta(ge=0, le=500, description="Against rotor noise; 0 for no filter.")] = 5.0
    median_s: Annotated[
        float, Meta(ge=0.5, le=60, description="Length of the running median that takes out geology and drift.")
    ] = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low_pass_hz and self.low_pass_hz * self.median_s < 3:
            raise ValueError("low_pass_hz must be 0 or at least 3 / median_s, or it would leave no anomaly")
