"""Where a logger paused, going by its segments' start times, and when each unbroken stretch of samples began."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import structs

from rtdaq.errors import InputError
from rtdaq.events import Block, Channel, Gap, StatedTime
from rtdaq.record.imports import start
from rtdaq.record.imports.columns import Column, Stamp
from rtdaq.record.imports.stream import arrival_ns
from rtdaq.timing.nmea import SECOND_NS
from rtdaq.timing.settings import PpsSettings

PAUSE = "pause between the imported file's segments"

_JITTER_S = 0.05  # Of stamps that a PC's program takes, at the least.
_EXACT_JITTER_S = 0.002  # Of those that are worked out from the count of samples, and rounded.
_ENOUGH_STEPS = 4  # To tell the two apart.
_DRIFT = 200e-6  # Between a PC's clock and a board's.
_UNBROKEN_S, _UNBROKEN_DRIFT = 0.001, 5e-6  # How well a train of pulses carries on across no pause.


class Pause(NamedTuple):
    sample: int  # The file's first after it.
    length_s: float
    doubt_s: float


class Stretch(NamedTuple):
    first: int  # Its first sample in the file,
    shift: int  # and how much later that is in the recording, whose samples count the pauses too.
    doubt_samples: int  # Of the pause before it.
    stated: StatedTime  # Of one of the file's samples.
    unrefined: str | None  # Why pulses did not give that time.


class Pulses(NamedTuple):
    events: Iterable[Block | Gap]
    channel: Channel
    settings: PpsSettings


def find_pauses(columns: Mapping[str, Column], rate_hz: float, source: str, warn: Callable[[str], None]) -> list[Pause]:
    stamped = {column.stamps: column.name for column in columns.values() if len(column.stamps) > 1}
    found = {name: list(_steps(stamps, rate_hz)) for stamps, name in stamped.items()}
    places = {tuple(step.sample for step in steps if step.length_s > 0): name for name, steps in found.items()}
    if len(places) > 1:
        names = " and ".join(list(places.values())[:2])
        raise InputError(f"{source}: {names} pause at different samples; import them apart, each with its own --map")
    steps = next(iter(found.values()), [])
    if back := [step for step in steps if step.length_s < 0]:
        warn(
            f"{source}: the segments' start times go back by {-back[0].length_s:.3f} s at sample {back[0].sample:,}, "
            "as when a PC's clock is set. The samples are taken to run on; if the clock was wrong before, give --start"
        )
    return [step for step in steps if step.length_s > 0]


def _steps(stamps: Sequence[Stamp], rate_hz: float) -> Iterator[Pause]:
    """The lasting steps in how far the stamps are ahead of the count of samples."""
    ahead_s = [(stamp.time_ns - stamps[0].time_ns) / SECOND_NS - stamp.sample / rate_hz for stamp in stamps]
    steps_s, jitter_s = np.diff(ahead_s), _JITTER_S
    if steps_s.size >= _ENOUGH_STEPS:
        exact = np.median(np.abs(steps_s)) < 1e-6
        # No pause goes backwards, so the steps that do show the jitter.
        backwards_s = -float(np.percentile(steps_s, 25, method="higher"))
        jitter_s = _EXACT_JITTER_S if exact else max(_JITTER_S, 5 * backwards_s)
    trusted = 0

    def doubt_s(number: int) -> float:
        return jitter_s + (1 + _DRIFT * (stamps[number].sample - stamps[trusted].sample)) / rate_hz

    def agrees(number: int) -> bool:
        return number < len(stamps) and abs(ahead_s[number] - ahead_s[trusted]) <= doubt_s(number)

    for number in range(1, len(stamps)):
        if not agrees(number):
            if agrees(number + 1):
                continue  # One stamp was taken late.
            yield Pause(stamps[number].sample, ahead_s[number] - ahead_s[trusted], doubt_s(number))
        trusted = number


def time_stretches(stated: StatedTime, pauses: Sequence[Pause], pulses: Pulses | None, rate_hz: float) -> list[Stretch]:
    """Each begins when the one before ended, plus its pause. So an error of the PC's clock is mended for them all."""
    parts = itertools.groupby(cut(pulses.events if pulses else (), [each.sample for each in pauses]), lambda p: p[0])

    def timed(rough: StatedTime) -> tuple[StatedTime, str | None]:
        if pulses is None:
            return rough, "there is no such channel"
        events = (event for _, event in next(parts)[1])
        refined = start.refined(rough, events, pulses.channel, rate_hz, pulses.settings)
        return (rough, refined) if isinstance(refined, str) else (refined, None)

    stretches = [Stretch(0, 0, 0, *timed(stated))]
    for pause in pauses:
        last = stretches[-1]
        end_ns = start.time_of(last.stated, pause.sample, rate_hz)
        rough_ns = end_ns + round(pause.length_s * SECOND_NS)
        stated, unrefined = timed(structs.replace(start.as_stated(stated.device, rough_ns), sample=pause.sample))
        length_s = (start.time_of(stated, pause.sample, rate_hz) - end_ns) / SECOND_NS
        unbroken_s = _UNBROKEN_S + _UNBROKEN_DRIFT * (pause.sample - last.first) / rate_hz
        in_step = not (unrefined or last.unrefined) and abs(length_s - round(length_s)) < unbroken_s
        if in_step and abs(length_s - pause.length_s) > pause.doubt_s:
            continue  # The pulses run on as if nothing had happened, so it was the PC's clock that jumped.
        shift = last.shift + max(round(length_s * rate_hz), 1)
        stretches.append(Stretch(pause.sample, shift, math.ceil(pause.doubt_s * rate_hz), stated, unrefined))
    return stretches


def cut(events: Iterable[Block | Gap], firsts: Sequence[int]) -> Iterator[tuple[int, Block | Gap]]:
    """Events that cover every sample, cut before each of these, with how many of them lie behind."""
    number = 0
    for event in events:
        first = event.first_sample
        end = event.end_sample if isinstance(event, Block) else first + event.samples
        while first < end:
            number += number < len(firsts) and firsts[number] <= first
            last = min(end, firsts[number]) if number < len(firsts) else end
            if isinstance(event, Block):
                counts = np.ascontiguousarray(event.counts[:, first - event.first_sample : last - event.first_sample])
                yield number, structs.replace(event, first_sample=first, counts=counts)
            else:
                yield number, structs.replace(event, first_sample=first, samples=last - first)
            first = last


def with_pauses(
    events: Iterable[Block | Gap], stretches: Sequence[Stretch], rate_hz: float
) -> Iterator[Block | Gap | StatedTime]:
    """The file's samples as the recording's. After each pause the clock starts afresh, from a stated time."""

    for number, event in cut(events, [stretch.first for stretch in stretches[1:]]):
        stretch = stretches[number]
        first = event.first_sample + stretch.shift
        if number and event.first_sample == stretch.first:
            lost = stretch.shift - stretches[number - 1].shift
            yield Gap(arrival_ns(first, rate_hz), event.device, first - lost, lost, PAUSE, stretch.doubt_samples)
            sample = stretch.stated.sample + stretch.shift
            yield structs.replace(stretch.stated, host_ns=arrival_ns(first, rate_hz), sample=sample)
        samples = event.counts.shape[1] if isinstance(event, Block) else event.samples
        yield structs.replace(event, host_ns=arrival_ns(first + samples, rate_hz), first_sample=first)
