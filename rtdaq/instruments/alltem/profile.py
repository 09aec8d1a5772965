"""The cube's profile: its config section, and the stage that it makes."""

from rtdaq.instruments.alltem.section import AlltemSection
from rtdaq.instruments.stage import Stage
from rtdaq.tracking.models.gates import Gates


class AlltemProfile(AlltemSection, frozen=True):
    """The triangle-wave induction cube: three transmitters driven in turn, and seven receivers."""

    def gates(self, rate_hz: float, first: int = 1) -> Gates:
        """The gates of a target's `polarizability`. With `first` 0, that of `gated` comes before them."""
        from rtdaq.instruments.alltem.gating import Gating  # Reading a config need not load this.

        gating = Gating(self, rate_hz)
        return gating.gates if first else gating.all_gates

    def stage(self) -> Stage:
        from rtdaq.instruments.alltem.stage import AlltemStage  # Reading a config need not load this.

        return AlltemStage(self)


PROFILE = AlltemProfile()
