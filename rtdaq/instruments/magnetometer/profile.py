"""The magnetometer's profile: its config section, and the stage that it makes."""

from rtdaq.instruments.magnetometer.section import MagnetometerSection
from rtdaq.instruments.stage import Stage


class MagnetometerProfile(MagnetometerSection, frozen=True):
    """Total-field sensors on serial ports, or in a survey file. They need no board and no pulse."""

    def stage(self) -> Stage:
        from rtdaq.instruments.magnetometer.stage import MagnetometerStage  # Reading a config need not load this.

        return MagnetometerStage(self)


PROFILE = MagnetometerProfile()
