"""The locator's profile: its config section, and the stage that it makes."""

from rtdaq.instruments.locator.section import LocatorSection
from rtdaq.instruments.stage import Stage


class LocatorProfile(LocatorSection, frozen=True):
    """Fixed fluxgate stations that locate a transmitter on a cart. `offset_m` and `height_m` do not apply."""

    def stage(self) -> Stage:
        from rtdaq.instruments.locator.stage import LocatorStage  # Reading a config need not load this.

        return LocatorStage(self)


PROFILE = LocatorProfile()
