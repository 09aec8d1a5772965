"""The array's config section, and what it asks of the hardware."""

from typing import ClassVar

from rtdaq.drivers.plan import Acquisition
from rtdaq.drivers.settings import DaqSettings
from rtdaq.errors import InputError
from rtdaq.instruments.profile import BoardProfile, Height, Offset
from rtdaq.instruments.tmgs.calibration import Calibration
from rtdaq.instruments.tmgs.layout import RACK, SIGNALS
from rtdaq.instruments.tmgs.settings import CalibrationSettings, DeglitchSettings, HeadSettings, TargetSettings

OUTPUT_HZ = 100.0
FASTEST_HZ = 20_000.0

_DAQ = DaqSettings(
    rate_hz=1000.0, inputs={name: f"Dev{4 + index // 16}/ai{index % 16}" for index, name in enumerate(RACK)}
)


class TmgsSection(BoardProfile, frozen=True):
    """All of the profile but its stage, so that the front end and the stage can be given it."""

    name: ClassVar[str] = "tmgs"
    signals: ClassVar[tuple[str, ...]] = SIGNALS
    most_noise: ClassVar[float] = 2.0

    offset_m: Offset = (0.0, -1.4, -0.73)
    height_m: Height = 0.67
    daq: DaqSettings = _DAQ
    heads: HeadSettings = HeadSettings()
    deglitch: DeglitchSettings = DeglitchSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    targets: TargetSettings = TargetSettings()

    def __post_init__(self) -> None:
        if self.daq.rate_hz > FASTEST_HZ:
            raise ValueError(f"daq.rate_hz must be at most {FASTEST_HZ:g} for fluxgates")
        try:
            self.load_calibration()
        except InputError as error:
            raise ValueError(f"calibration: {error}") from None

    def load_calibration(self) -> Calibration:
        return Calibration.load(self.calibration.spin, self.calibration.thermal)

    def acquisition(self) -> Acquisition:
        samples = max(1, round((self.daq.block_s or 0.1) * self.daq.rate_hz))
        return Acquisition(self.name, self.daq, samples, samples)
