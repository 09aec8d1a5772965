"""Where a run's results come from: the recording itself where that will do, and otherwise its raw data."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from msgspec import structs

from rtdaq import offline
from rtdaq.config import Config
from rtdaq.errors import InputError
from rtdaq.messages import Message
from rtdaq.record.chunks import Damage
from rtdaq.record.reader import Pass, Recording

# The report applies these itself, so changing them changes no result.
_LIMITS = (
    *("gps_quality", "time_uncertainty_s", "spacing_m", "current_share", "noise_v", "noise_nt"),
    *("timing_error_m", "fix_uncertainty_m", "correction_age_s", "swath_m", "test_tolerance", "test_offset_m"),
)


class Source(Recording):
    """A recording that keeps its damage as a list, and knows how far it has been read."""

    def __init__(self, folder: Path, overrides: Sequence[str] = ()) -> None:
        super().__init__(folder)
        self.damage: list[Damage] = []
        self.recorded = offline.recorded_config(self)
        self.config = self.recorded.overridden(overrides)
        self.reprocess = _processing(self.config) != _processing(self.recorded)
        if self.reprocess and not self.has_raw:
            raise InputError(f"{self.folder} kept no raw data, so --set can change only the limits in `qc`")
        self._overrides = list(overrides)
        self._pass: Pass | None = None
        self._order = {path.name: index for index, path in enumerate(self.segments.values())}

    def reprocess_with(self, *overrides: str) -> None:
        self._overrides += overrides
        self.config, self.reprocess = self.recorded.overridden(self._overrides), True

    def results(self, *topics: str) -> Iterator[Message]:
        if not self.reprocess:
            return self.messages(*topics)
        return (message for message in offline.replay(self, self._overrides) if message["topic"] in topics)

    def start_pass(self, report: Callable[[Damage], None] | None = None) -> Pass:
        self.damage = []
        self._pass = super().start_pass(report or self.damage.append)
        return self._pass

    @property
    def stopped_early(self) -> bool:
        """Whether the run went on after the end of its recording."""
        return self._pass is not None and self._pass.ending == "pause"

    @property
    def share_read(self) -> float:
        return self._order.get(self._pass.name, 0) / len(self._order) if self._pass else 0.0


def _processing(config: Config) -> dict[str, object]:
    return {**config.sections(), "qc": {k: v for k, v in structs.asdict(config.qc).items() if k not in _LIMITS}}
