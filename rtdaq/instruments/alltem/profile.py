"""The cube's profile: its config section, and the stage that it makes."""

from rtdaq.instruments.alltem.section import AlltemSection
from rtdaq.instruments.stage import Stage
from rtdaq.tracking.models.gates import Gates


class AlltemProfile(AlltemSection, frozen=True):
    """The triangle-wave induction cube: three transmitters driven in turn, and seven receivers."""

    def gates(self, rate_hz: float) -> Gates:
        """The gates of a target's `polarizability`."""
        from rtdaq.instruments.alltem.gating import Gating  # Reading a config need not load this.

        return Gating(self, rate_hz).gates

    def stage(self) -> Stage:
        from rtdaq.instruments.alltem.stage import AlltemStage  # Reading a config need not load this.

        return AlltemStage(self)


PROFILE = AlltemProfile()
