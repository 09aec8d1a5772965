"""An RTK receiver on the cart."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from hil_sim.gnss.pps import Stretch
from hil_sim.gnss.sentences import QUALITIES, SENTENCES, Epoch, sentence
from hil_sim.physics.noise import Wander, generator
from hil_sim.route import Route
from hil_sim.site import Site
from rtdaq.errors import suggest
from rtdaq.files.schema import Section

UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_Period = Annotated[float, Meta(ge=0.1, le=1e6)]
_Quality = Annotated[
    Literal["fixed", "float", "dgps", "single", "none", "silent"],
    Meta(description='The kind of fix; "none" sends the time but no position, and "silent" sends nothing.'),
]


class QualityStretch(Stretch, frozen=True):
    """A time with another kind of fix."""

    quality: _Quality = "none"


class ReceiverSettings(Section, frozen=True):
    """The receiver on the serial port `gps`."""

    rate_hz: Annotated[Literal[1, 2, 4, 5, 10, 20, 25, 50, 100], Meta(description="Epochs a second.")] = 20
    sentences: Annotated[
        tuple[str, ...],
        Meta(
            max_length=16,
            description="In order, from GGA, GGK, GNS, RMC, ZDA, GST, HDT, THS, AVR, PASHR, HPR (Unicore's), "
            "PSAT (Hemisphere's HPR), HRP (Septentrio's), KSXT, PAOGI and PANDA.",
        ),
    ] = ("GGA", "HDT", "RMC", "GST")
    baud: Annotated[int, Meta(ge=300, le=4_000_000, description="Sets how long each sentence takes.")] = 115200
    latency_s: Annotated[
        float, Meta(ge=0, le=10, description="From an epoch until its first sentence has fully arrived.")
    ] = 0.02
    jitter_s: Annotated[float, Meta(ge=0, le=10, description="Up to this much more, at random.")] = 0.005
    quality: _Quality = "fixed"
    stretches: Annotated[tuple[QualityStretch, ...], Meta(max_length=1000, description="Exceptions to it.")] = ()
    noise_m: Annotated[float, Meta(ge=0, le=10, description="Horizontal error of a fixed position, rms.")] = 0.008
    angle_noise_deg: Annotated[float, Meta(ge=0, le=30, description="Error of heading, pitch and roll, rms.")] = 0.1
    vertical_ratio: Annotated[float, Meta(ge=0, le=10, description="The error in height over `noise_m`.")] = 1.5
    wander_periods_s: Annotated[
        tuple[_Period, _Period], Meta(description="The shortest and longest periods over which the errors wander.")
    ] = (10.0, 600.0)
    white_share: Annotated[
        float, Meta(ge=0, le=1, description="The share of each error's rms that is new at each epoch.")
    ] = 0.2
    lag_s: Annotated[
        float, Meta(ge=-10, le=10, description="A position is where the cart was this long before its stated time.")
    ] = 0.0
    heading_offset_deg: Annotated[
        float,
        Meta(ge=-360, le=360, description="How far clockwise from the cart's forward its antennas' baseline points."),
    ] = 0.0
    correction_age_s: Annotated[
        float, Meta(ge=0, le=9999, description="The age that it states for its corrections.")
    ] = 1.0
    decimals: Annotated[int, Meta(ge=1, le=10, description="Of a position's minutes, or of its degrees in KSXT.")] = 8
    log: Annotated[str, Meta(description="A real receiver's log to play instead, once and at its own pace.")] = ""

    def __post_init__(self) -> None:
        for name in self.sentences:
            if name.strip().casefold() not in SENTENCES:
                raise ValueError(f"sentences: '{name[:20]}' is unknown; {suggest(name, map(str.upper, SENTENCES))}")


Bursts = Iterable[tuple[float, list[bytes]]]  # Each epoch's scenario time, and its sentences.


def transmit(bursts: Bursts, settings: ReceiverSettings, seed: int) -> Iterator[tuple[float, bytes]]:
    """Each sentence with the time at which its last byte arrives. Like a real one, a receiver whose line is too
    slow for what it has to say drops whole epochs. A log is played whole.
    """
    rng = generator(seed, "latency")
    byte_s = 10 / settings.baud
    arrival_s = -np.inf
    for time_s, lines in bursts:
        due_s = time_s + settings.latency_s + settings.jitter_s * rng.random()
        if arrival_s > due_s + settings.jitter_s + 1 and not settings.log:
            lines = []
        for line in lines:
            arrival_s = max(due_s, arrival_s + len(line) * byte_s)
            yield arrival_s, line
        if not lines:
            yield max(due_s, arrival_s), b""


def bursts(settings: ReceiverSettings, route: Route, site: Site, seed: int, start_ns: int) -> Bursts:
    names = [name.strip().casefold() for name in settings.sentences]
    # Dates and statistics come once a second, unless RMC is the only source of positions.
    slow = {"zda", "gst", "rmc"} if {"gga", "ggk", "gns", "ksxt", "paogi", "panda"} & set(names) else {"zda", "gst"}
    fast = [name for name in names if name not in slow]
    for number, (time_s, epoch) in enumerate(_epochs(settings, route, site, seed, start_ns)):
        due = fast if number and epoch and epoch.utc.microsecond else names
        yield time_s, [sentence(name, epoch) for name in due] if epoch else []


def _epochs(
    settings: ReceiverSettings, route: Route, site: Site, seed: int, start_ns: int
) -> Iterator[tuple[float, Epoch | None]]:
    rng = generator(seed, "receiver")
    wander = Wander(rng, settings.wander_periods_s, (6,))
    step_ns, batch, white = 10**9 // settings.rate_hz, 100, settings.white_share
    sigma_m = settings.noise_m * np.array([0.5**0.5, 0.5**0.5, settings.vertical_ratio])
    for first in itertools.count(-(-start_ns // step_ns), batch):
        utc_ns = (first + np.arange(batch)) * step_ns
        times_s = (utc_ns - start_ns) / 1e9
        kinds = [_quality(settings, time_s) for time_s in times_s.tolist()]
        qualities = [QUALITIES.get(kind, QUALITIES["none"]) for kind in kinds]
        sigmas = np.outer([quality.noise for quality in qualities], sigma_m)
        errors = (1 - white**2) ** 0.5 * wander(times_s) + white * rng.standard_normal((batch, 6))
        motion = route.motion(times_s - settings.lag_s)
        positions = route.pose(times_s - settings.lag_s).position + sigmas * errors[:, :3]
        course = np.degrees(motion.heading) + site.convergence_deg(positions)
        # The tilts are about the baseline's axes. They are small, so they turn as a vector does.
        tilts = (motion.pitch + 1j * motion.roll) * np.exp(1j * np.radians(settings.heading_offset_deg))
        angles = np.array([course + settings.heading_offset_deg, np.degrees(tilts.real), np.degrees(tilts.imag)])
        columns = (
            *site.geographic(positions),
            positions[:, 2] + site.settings.height_m,
            np.full(batch, site.settings.geoid_m),
            *sigmas.T[1:],
            motion.speed_m_per_s,
            course,
            *(angles + settings.angle_noise_deg * errors[:, 3:].T),
            np.full(batch, settings.angle_noise_deg),
        )
        for n, values in enumerate(np.transpose(columns).tolist()):
            utc = UNIX_EPOCH + timedelta(microseconds=int(utc_ns[n]) // 1000)
            epoch = Epoch(utc, qualities[n], *values)
            stated = replace(epoch, correction_age_s=settings.correction_age_s, decimals=settings.decimals)
            yield float(times_s[n]), None if kinds[n] == "silent" else stated


def _quality(settings: ReceiverSettings, time_s: float) -> str:
    return next((stretch.quality for stretch in settings.stretches if stretch.covers(time_s)), settings.quality)
