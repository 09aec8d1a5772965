"""The gradiometer's profile: its config section, and the stage that it makes."""

from rtdaq.instruments.emtg.section import EmtgSection
from rtdaq.instruments.stage import Stage


class EmtgProfile(EmtgSection, frozen=True):
    """The pulsed EM tensor gradiometer: one transmitter, and five three-axis receiver cubes."""

    def stage(self) -> Stage:
        from rtdaq.instruments.emtg.stage import EmtgStage  # Reading a config need not load this.

        return EmtgStage(self)


PROFILE = EmtgProfile()
