"""What a reader must know to start in the middle of a run, and the events that carry it over a hole."""

from msgspec import Struct

from rtdaq.events import Armed, Block, Event, Gap, Placed, StatedTime, Transmitter

Standing = Armed | Transmitter | StatedTime


class Context(Struct):
    """The state of every device after some events."""

    next_sample: dict[str, int] = {}
    uncertainty_samples: dict[str, int] = {}  # Summed over all gaps so far.
    standing: list[Standing] = []  # The latest of each type for each device, in their order of arrival.
    host_ns: int = 0

    def note(self, event: Event) -> None:
        self.host_ns = event.host_ns
        if isinstance(event, Block | Placed):
            self.next_sample[event.device] = event.end_sample
        elif isinstance(event, Gap):
            self.next_sample[event.device] = event.first_sample + event.samples
            self.uncertainty_samples[event.device] = self._uncertainty(event.device) + event.uncertainty_samples
        elif isinstance(event, Standing):
            kept = (old for old in self.standing if (type(old), old.device) != (type(event), event.device))
            self.standing = [*kept, event]
            if isinstance(event, Armed):
                self.next_sample[event.device] = event.first_sample

    def copy(self) -> "Context":
        return Context(dict(self.next_sample), dict(self.uncertainty_samples), list(self.standing), self.host_ns)

    def bridge(self, later: "Context", cause: str) -> list[Event]:
        """Events that stand in for all those between this context and a later one: gaps, and what has changed."""
        reached = self.copy()
        events: list[Event] = []

        def skip(device: str, end_sample: int, host_ns: int) -> None:
            first = reached.next_sample.get(device, 0)
            if end_sample > first:
                uncertainty = max(later._uncertainty(device) - reached._uncertainty(device), 0)
                events.append(Gap(host_ns, device, first, end_sample - first, cause, uncertainty))
                reached.note(events[-1])

        for event in later.standing:
            if event not in self.standing:
                if isinstance(event, Armed):
                    skip(event.device, event.first_sample, event.host_ns)
                events.append(event)
                reached.note(event)
        for device, end_sample in later.next_sample.items():
            skip(device, end_sample, later.host_ns)
        return events

    def _uncertainty(self, device: str) -> int:
        return self.uncertainty_samples.get(device, 0)
