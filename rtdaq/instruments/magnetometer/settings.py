"""The magnetometer's settings."""

from typing import Annotated

from msgspec import Meta

from rtdaq.files.schema import Section
from rtdaq.instruments import earth_field
from rtdaq.instruments.mtads.settings import RangeSettings

MOST_SENSORS = 16

Port = Annotated[str, Meta(description='Its serial port; "" if there is none.')]
Baud = Annotated[int, Meta(ge=300, le=4_000_000, description="The port's speed.")]
Latency = Annotated[
    float, Meta(ge=0, le=5, description="The least time from the middle of a reading until its line has arrived.")
]
_Nanotesla = Annotated[float, Meta(ge=-1e4, le=1e4)]


class LinkSettings(Section, frozen=True):
    """A further port, with the next of the sensors on it."""

    port: Port = ""
    baud: Baud = 9600
    latency_s: Latency = 0.0
    sensors: Annotated[int, Meta(ge=1, lt=MOST_SENSORS, description="How many sensors its lines hold.")] = 1


class LineSettings(Section, frozen=True):
    """What the sensors send. With no `columns`, it is the lines of a Geometrics CM-221 counter."""

    columns: Annotated[
        tuple[Annotated[int, Meta(ge=1, le=100)], ...],
        Meta(max_length=MOST_SENSORS, description="For each sensor, which number of a line is its field, from 1."),
    ] = ()
    prefix: Annotated[str, Meta(description="With `columns`, lines that do not begin with this are ignored.")] = ""
    scale_nt: Annotated[float, Meta(gt=0, le=1e9, description="Nanotesla for each unit in those columns.")] = 1.0


class SignalSettings(RangeSettings, frozen=True):
    """From readings to anomalies."""

    median_s: Annotated[
        float, Meta(ge=0.5, le=60, description="Length of the running median that takes out geology and drift.")
    ] = 6.0


class CorrectionSettings(Section, frozen=True):
    """What is corrected. `field` always stays as it was read."""

    spikes: Annotated[bool, Meta(description="Leave out single readings that no buried item could cause.")] = True
    diurnal: Annotated[bool, Meta(description="Take off the change that `rtdaq import --base` recorded.")] = True
    lag: Annotated[bool, Meta(description="Move the readings by the lag between opposite lines.")] = True
    heading: Annotated[bool, Meta(description="Take off the error that depends on the direction of travel.")] = True
    gradient: Annotated[bool, Meta(description="Give the gradient of a vertical pair.")] = True
    lag_s: Annotated[
        Annotated[float, Meta(ge=-5, le=5)] | None,
        Meta(description="That lag, beyond `gps.lag_s` and with the same sign. Unset, it comes from the survey."),
    ] = None
    heading_nt: Annotated[
        tuple[tuple[_Nanotesla, _Nanotesla], ...],
        Meta(
            max_length=MOST_SENSORS,
            description="By how much each sensor reads too high going east, and going north. "
            "Empty, it comes from the survey.",
        ),
    ] = ()


class TargetSettings(earth_field.TargetSettings, frozen=True):
    """Picks and fits."""

    sensors: Annotated[
        tuple[Annotated[int, Meta(ge=1, le=MOST_SENSORS)], ...],
        Meta(max_length=MOST_SENSORS, description="The sensors that targets are fitted to, from 1; empty for all."),
    ] = ()
