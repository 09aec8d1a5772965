"""The array's profile: its config section, and the stage that it makes."""

from rtdaq.instruments.stage import Stage
from rtdaq.instruments.tmgs.section import TmgsSection


class TmgsProfile(TmgsSection, frozen=True):
    """The fluxgate tensor gradiometer: four three-axis heads on a cross."""

    def stage(self) -> Stage:
        from rtdaq.instruments.tmgs.stage import TmgsStage  # Reading a config need not load this.

        return TmgsStage(self)


PROFILE = TmgsProfile()
