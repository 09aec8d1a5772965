"""The locator's config section, and what it asks of the hardware."""

from typing import Annotated, ClassVar

from msgspec import Meta, structs

from rtdaq.drivers.plan import Acquisition
from rtdaq.drivers.settings import DaqSettings, OffsetSettings
from rtdaq.errors import InputError
from rtdaq.instruments.locator.settings import HeadSettings, SourceSettings, StationSettings
from rtdaq.instruments.locator.stations import REFERENCE, StationCalibration, sensor_names
from rtdaq.instruments.profile import BoardProfile

HOP_S = 0.05  # The stage works in steps of this length, so a longer read only delays its results.
RATES_HZ = (900.0, 10_000.0)

_FIRST_BOARD = 20


def _wired(station: int, board: str, kind: str) -> dict[str, str]:
    return {name: f"{board}/{kind}{number}" for number, name in enumerate(sensor_names(station))}


class LocatorSection(BoardProfile, frozen=True):
    """All of the profile but its stage, so that the front end and the stage can be given it."""

    name: ClassVar[str] = "locator"
    signals: ClassVar[tuple[str, ...]] = tuple(sensor_names(0))
    most_noise: ClassVar[float] = 0.25

    daq: DaqSettings = DaqSettings(inputs=_wired(0, "Dev20", "ai") | {"pps": "Dev20/ai12", REFERENCE: ""})
    convert_hz: Annotated[
        float, Meta(ge=0, le=1e7, description="The multiplexer's rate, from channel to channel; 0 if there is none.")
    ] = 16_000.0
    offsets: OffsetSettings = OffsetSettings(outputs=_wired(0, "Dev21", "ao"))
    heads: HeadSettings = HeadSettings()
    source: SourceSettings = SourceSettings()
    stations: Annotated[
        tuple[StationSettings, ...],
        Meta(
            min_length=1,
            max_length=4,
            description="The tripods, each with position_m and heading_deg, or a calibration file. They share a clock.",
        ),
    ] = (StationSettings(),)

    def __post_init__(self) -> None:
        if not RATES_HZ[0] <= self.daq.rate_hz <= RATES_HZ[1]:
            raise ValueError(f"daq.rate_hz must be from {RATES_HZ[0]:g} to {RATES_HZ[1]:g} for the locator")
        if unwired := [name for name in self.signals if not self.daq.inputs.get(name)]:
            raise ValueError(f"daq.inputs: {', '.join(unwired)} must be wired")
        if self.stations[0].board or self.stations[0].offset_board:
            raise ValueError("stations: the first is wired by daq.inputs and offsets.outputs, and takes no board")
        try:
            places = [calibration.position_m for calibration in self.calibrations()]
        except InputError as error:
            raise ValueError(f"stations: {error}") from None
        if len(set(places)) < len(places):
            raise ValueError("stations: two stand in the same place; give each its position_m")

    def calibrations(self) -> list[StationCalibration]:
        return [StationCalibration.of(station) for station in self.stations]

    def acquisition(self) -> Acquisition:
        inputs, outputs = dict(self.daq.inputs), dict(self.offsets.outputs)
        for number, station in enumerate(self.stations[1:], 1):
            inputs |= _wired(number, station.board or f"Dev{_FIRST_BOARD + 2 * number}", "ai")
            if any(self.offsets.outputs.values()):
                outputs |= _wired(number, station.offset_board or f"Dev{_FIRST_BOARD + 2 * number + 1}", "ao")
        samples = max(1, round((self.daq.block_s or HOP_S) * self.daq.rate_hz))
        daq, offsets = structs.replace(self.daq, inputs=inputs), structs.replace(self.offsets, outputs=outputs)
        return Acquisition(self.name, daq, samples, samples, offsets=offsets, convert_hz=self.convert_hz)
