"""Checks every byte of a recording, and accounts for every sample."""

from contextlib import closing
from pathlib import Path

from msgspec import Struct

from rtdaq.events import Armed, Block, Event, Gap, Placed
from rtdaq.record.chunks import Damage, SegmentFile
from rtdaq.record.reader import Recording

UNDECLARED = "undeclared"


class Hole(Struct, frozen=True):
    device: str
    first_sample: int
    samples: int
    cause: str
    uncertainty_samples: int = 0
    seconds: float | None = None


class Verdict(Struct):
    """A gap that the recording declares is listed, and is no fault of the recording's."""

    ok: bool
    run: str
    folder: str
    format: int
    raw: bool
    segments: int
    samples: dict[str, int] = {}  # Per channel, by device.
    rates_hz: dict[str, float] = {}
    messages: dict[str, int] = {}  # By topic.
    gaps: list[Hole] = []
    damaged: list[Damage] = []


def verify(recording: Recording) -> Verdict:
    header = recording.header
    verdict = Verdict(False, header.run, str(recording.folder), header.format, header.raw, len(recording.segments))
    reading = recording.start_pass(verdict.damaged.append)
    reached: dict[str, int] = {}
    for stored in recording.walk(reading):
        if message := reading.result(stored, ("",)):
            verdict.messages[message["topic"]] = verdict.messages.get(message["topic"], 0) + 1
        for event in reading.events(stored):
            _account(event, reached, verdict, reading.name)
    known = {damage.segment for damage in verdict.damaged}
    for path in recording.segments.values():
        if path.name not in known:
            verdict.damaged += checksum_damage(path)
    verdict.ok = not verdict.damaged
    return verdict


def checksum_damage(path: Path) -> list[Damage]:
    """What is wrong with a finished segment whose chunks are all sound."""
    with closing(SegmentFile(path)) as file:
        if file.checksums_hold():
            return []
    return [Damage(path.name, "corrupt", f"{path.name} fails its checksum, outside the chunks that hold its data")]


def _account(event: Event, reached: dict[str, int], verdict: Verdict, segment: str) -> None:
    if not isinstance(event, Armed | Block | Placed | Gap):
        return
    device, first = event.device, event.first_sample
    if isinstance(event, Armed):
        verdict.rates_hz[device] = event.rate_hz
    rate_hz = verdict.rates_hz.get(device)
    expected = reached.get(device, 0)
    if verdict.raw and first != expected:
        if first > expected:
            verdict.gaps.append(Hole(device, expected, first - expected, UNDECLARED))
        text = f"{segment}: {device} goes from sample {expected:,} to {first:,} with no gap to account for it"
        verdict.damaged.append(Damage(segment, "unaccounted", text))
    verdict.samples.setdefault(device, 0)
    reached[device] = first
    if isinstance(event, Block | Placed):
        verdict.samples[device] += event.end_sample - first
        reached[device] = event.end_sample
    elif isinstance(event, Gap):
        seconds = event.samples / rate_hz if rate_hz else None
        verdict.gaps.append(Hole(device, first, event.samples, event.cause, event.uncertainty_samples, seconds))
        reached[device] = first + event.samples
