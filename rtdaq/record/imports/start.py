"""When the samples began: as stated, and as the pulses refine it."""

import datetime
import math
import re
from collections import deque
from collections.abc import Iterable, Iterator

from rtdaq.errors import InputError
from rtdaq.events import Block, Channel, Gap, StatedTime
from rtdaq.timing.nmea import SECOND_NS
from rtdaq.timing.pps import Edge, PulseFinder
from rtdaq.timing.pulse_train import RATE_TOLERANCE, PulseTrain, find_train
from rtdaq.timing.settings import PpsSettings

TOLERANCE_S = 0.4
YEARS = range(1980, 2200)

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_FRACTION = re.compile(r"(?:(?<=:\d\d:\d\d)|(?<=[Tt ]\d{6}))[.,]([0-9]+)")  # Of a second, not of a minute or an hour.
_SCAN_S = 10  # Enough pulses to know the clock's rate. From there on, the pipeline follows them itself.
_MOST_STRAYS = 16


def parse_start(text: str) -> int:
    """ISO 8601, to the nanosecond. With no zone it is UTC."""
    whole = _FRACTION.sub("", text.strip().upper(), count=1)
    try:
        time = datetime.datetime.fromisoformat(whole)
    except ValueError:
        time = None
    if time is None or time.year not in YEARS or not re.fullmatch("[^.,]+[T ][^.,]+", whole):
        raise InputError(
            f"--start must be a date and time from {YEARS[0]} on, such as 2026-05-01T09:30:00.25Z, not {text[:100]!r}"
        )
    seconds = (time.replace(tzinfo=time.tzinfo or datetime.UTC) - _EPOCH) // datetime.timedelta(seconds=1)
    fraction = _FRACTION.search(text)
    return seconds * SECOND_NS + (int(fraction[1][:9].ljust(9, "0")) if fraction else 0)


def shown(time_ns: int) -> str:
    return f"{_EPOCH + datetime.timedelta(microseconds=(time_ns + 500) // 1000):%Y-%m-%dT%H:%M:%S.%f}Z"


def as_stated(device: str, start_ns: int) -> StatedTime:
    return StatedTime(0, device, 0, start_ns, TOLERANCE_S / math.sqrt(3))


def time_of(stated: StatedTime, sample: float, rate_hz: float) -> int:
    return stated.time_ns + round((sample - stated.sample) * SECOND_NS / (rate_hz * (1 + stated.ppm * 1e-6)))


def refined(
    stated: StatedTime, pps: Iterable[Block | Gap], channel: Channel, rate_hz: float, settings: PpsSettings
) -> StatedTime | str:
    """The time at the first pulse, which marks the second nearest to the stated one; or why there is none."""
    faults: deque[str] = deque(maxlen=1)
    train = _first_train(_edges(pps, PulseFinder(settings, channel, rate_hz), faults), rate_hz, settings)
    if train is None:
        return (
            f"a pulse is unusable, since {faults[0]}"
            if faults
            else "it holds no pulses that are whole and one second apart"
        )
    pulse = train.sample - train.second * rate_hz * (1 + train.ppm * 1e-6)
    rough_ns = stated.time_ns + round((pulse - stated.sample) * SECOND_NS / (rate_hz * (1 + train.ppm * 1e-6)))
    second_ns = (rough_ns + SECOND_NS // 2) // SECOND_NS * SECOND_NS
    time_ns = second_ns + round((round(pulse) - pulse) * SECOND_NS / rate_hz)
    return StatedTime(0, stated.device, round(pulse), time_ns, math.sqrt(train.variance_terms()[0]), train.ppm)


def _edges(pps: Iterable[Block | Gap], finder: PulseFinder, faults: deque[str]) -> Iterator[Edge]:
    for block in pps:
        for edge in finder.feed(block.first_sample, block.counts[0]) if isinstance(block, Block) else ():
            if edge.fault:
                faults.append(edge.fault)
            else:
                yield edge


def _first_train(edges: Iterator[Edge], rate_hz: float, settings: PpsSettings) -> PulseTrain | None:
    strays: list[Edge] = []
    for edge in edges:
        strays = [*strays[-_MOST_STRAYS:], edge]
        if found := find_train(strays, rate_hz):
            break
    else:
        # A file too short for three pulses. Its one or two have the right shape, and must not contradict each other.
        apart_s = (strays[-1].sample - strays[0].sample) / rate_hz if strays else 0.0
        agree = len(strays) == 1 or (len(strays) == 2 and abs(apart_s - 1) < RATE_TOLERANCE)
        return PulseTrain(strays, rate_hz, settings.uncertainty_s) if agree else None
    train = PulseTrain(found, rate_hz, settings.uncertainty_s)
    for edge in edges:
        if edge.sample > found[0].sample + _SCAN_S * rate_hz:
            break
        miss_s, allowed_s = train.miss(edge)
        if abs(miss_s) <= allowed_s:
            train.accept(edge)
    return train
