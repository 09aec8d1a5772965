"""The array's profile: its config section, and the stage that it makes."""

from rtdaq.instruments.mtads.section import MtadsSection
from rtdaq.instruments.stage import Stage


class MtadsProfile(MtadsSection, frozen=True):
    """The total-field array: caesium magnetometers on one or two serial consoles. The defaults are for towing."""

    def stage(self) -> Stage:
        from rtdaq.instruments.mtads.stage import MtadsStage  # Reading a config need not load this.

        return MtadsStage(self)


PROFILE = MtadsProfile()
