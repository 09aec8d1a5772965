"""Caesium sensors on Geometrics CM-221 counters, and the serial link from those to the host."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from hil_sim.rigs.rig import RigSettings
from rtdaq.files.schema import Section

_Share = Annotated[float, Meta(ge=0, le=1)]


class LinkSettings(Section, frozen=True):
    """What befalls each line on its way to the host."""

    latency_s: Annotated[float, Meta(ge=0, le=10, description="From a reading until its line has arrived.")] = 0.005
    jitter_s: Annotated[float, Meta(ge=0, le=10, description="A delayed line takes up to this much more.")] = 0.0
    delayed: Annotated[_Share, Meta(description="The share of lines that are delayed, and hold up the next.")] = 0.01
    lost: Annotated[_Share, Meta(description="The share that vanish without a trace.")] = 0.0
    garbled: Annotated[_Share, Meta(description="The share in which one bit is flipped.")] = 0.0


class SensorSettings(RigSettings, frozen=True):
    """What total-field sensors read besides the buried items."""

    noise_nt: Annotated[float, Meta(ge=0, le=1000, description="White noise on each reading, rms.")] = 0.05
    platform_nt: Annotated[
        float, Meta(ge=0, le=1000, description="The vehicle's own field, which turns and rolls with it.")
    ] = 5.0
    geology_nt: Annotated[float, Meta(ge=0, le=1e4, description="Rms, in wavelengths of 80 to 800 m.")] = 10.0
    diurnal_nt: Annotated[float, Meta(ge=0, le=1e4, description="Rms, in periods of 10 minutes to a day.")] = 10.0


def counter_record(field_nt: float, level: int) -> str:
    """One counter's part of a line."""
    return f"{min(field_nt, 199_999):10.3f},{level:04d}"


def carry(link: LinkSettings, rng: np.random.Generator, time_s: float, line: str) -> tuple[float, bytes]:
    """When the line arrives, and as what."""
    data = bytearray(line, "ascii")
    delayed, delay, lost, garbled, where = rng.random(5).tolist()
    if garbled < link.garbled:
        byte, bit = divmod(int(where * 8 * len(data)), 8)
        data[byte] ^= 1 << bit
    arrival_s = time_s + link.latency_s + (delayed < link.delayed) * delay * link.jitter_s
    return arrival_s, b"" if lost < link.lost else bytes(data)
