"""Everything that enters the pipeline. Recordings store these, so a field's name and meaning never change.

A *device* is one instrument's group of boards on one sample clock, and is named after the instrument. Its sample
index starts at 0 with the run and counts lost samples too, so it never repeats.
"""

from typing import Any

import numpy as np
from msgspec import Struct

from rtdaq.arrays import Counts, Floats


class Channel(Struct, frozen=True):
    """One input, as read back from its board."""

    name: str
    scaling: tuple[float, ...]  # Volts = scaling[0] + scaling[1] * count + scaling[2] * count² + ...
    clip_counts: tuple[int, int]  # A count at or beyond either of these is clipped.
    delay_s: float = 0.0  # Sample n shows the input at n / rate - delay_s. A multiplexer's skew is negative.

    def volts(self, counts: Counts | Floats) -> Floats:
        volts = np.full(counts.shape, self.scaling[-1])
        for coefficient in self.scaling[-2::-1]:
            volts *= counts
            volts += coefficient
        return volts


class _Event(Struct, frozen=True, tag_field="type", tag=str.lower):
    host_ns: int  # The host's monotonic clock when this arrived. It is unrelated to UTC.


class Armed(_Event, frozen=True):
    """A device started, or started again after a fault. Its drive waveform begins at `first_sample`."""

    device: str
    first_sample: int
    rate_hz: float  # As the boards coerced it.
    channels: tuple[Channel, ...]
    drive_delay_s: float = 0.0  # The output converter's filter delay.


class Block(_Event, frozen=True):
    """Raw counts, channel × sample and C-contiguous, in the order of `Armed.channels`."""

    device: str
    first_sample: int
    counts: Counts

    @property
    def end_sample(self) -> int:
        return self.first_sample + int(self.counts.shape[1])


class Gap(_Event, frozen=True):
    """Samples that were lost. If the sample clock stopped, their number is an estimate and `Armed` follows."""

    device: str
    first_sample: int
    samples: int
    cause: str
    uncertainty_samples: int = 0


class Pulse(_Event, frozen=True):
    """A PPS edge latched by a counter, as a fractional sample index."""

    device: str
    sample: float
    resolution_samples: float = 1.0


class StatedTime(_Event, frozen=True):
    """The UTC of one sample of imported data. It outranks the arrival times of sentences, which are then made up."""

    device: str
    sample: int
    time_ns: int
    uncertainty_s: float
    ppm: float = 0.0  # How fast the sample clock ran, where that is known.


class Placed(_Event, frozen=True):
    """Consecutive readings from a survey file, each with the place and the time that the file gives it.

    They stand for all the samples up to `end_sample`, which count the time between readings at `rate_hz`.
    """

    device: str
    first_sample: int
    end_sample: int
    rate_hz: float
    columns: dict[str, bytes]  # Little-endian arrays with a row for each reading. See docs/recording.md.
    geographic: bool = False  # `x` and `y` are longitude and latitude.
    time_flags: tuple[str, ...] = ()
    time_uncertainty_s: float = 0.0  # Of a reading's time against its position's.
    line: str | None = None  # The file's name for their line.
    last: bool = False  # The track breaks off after these.

    def column(self, name: str, dtype: str = "<f8") -> Any:
        """An array, or None for what the file does not hold."""
        return np.frombuffer(self.columns[name], dtype) if name in self.columns else None

    def table(self, name: str) -> Any:
        """The same, of reading × sensor."""
        return self.column(name).reshape(len(self.column("sample")), -1) if name in self.columns else None


class Transmitter(_Event, frozen=True):
    """From `sample` on, the transmitter is on at full drive, or is not. Until the first of these it counts as on."""

    device: str
    sample: int
    on: bool
    reason: str


class Offset(_Event, frozen=True):
    """Offset DACs stepped somewhere in these samples, which come after this event.

    The counts have the DACs' levels added back, so no step shows, but a few of these samples are interpolated.
    """

    device: str
    first_sample: int
    samples: int
    levels_v: dict[str, float]  # The new level of each input that stepped.


class SerialBytes(_Event, frozen=True):
    """Whatever one read of a serial port returned. The receiver's port is named `gps`."""

    port: str
    data: bytes


class Beacon(_Event, frozen=True):
    """A locator's solution for this cart's transmitter, in the stations' frame. What is unknown is None."""

    run: str  # The station's.
    station_s: float  # The instant that it applies to, on the station's sample clock,
    ready_s: float  # and the earliest at which the station could have sent it.
    time_ns: int | None
    position: tuple[float, float, float]
    sigma_m: float  # Along each horizontal axis.
    axis: tuple[float, float, float]  # The transmitter's own upward direction.
    heading_deg: float | None
    angle_sigma_deg: float
    speed_m_s: float | None
    flags: tuple[str, ...]


class Command(_Event, frozen=True):
    """An operator's command that the daemon accepted."""

    name: str
    arguments: dict[str, Any] = {}


class Condition(_Event, frozen=True):
    """A driver or the recorder says that a trouble began, changed or ended. See `messages.alarm`."""

    source: str
    code: str
    active: bool
    text: str
    level: str = "alarm"


class Tick(_Event, frozen=True):
    """Once a second, and first of all. `status` holds what only the process knows, such as disk space."""

    wall_ns: int | None  # The host's calendar clock, which may be wrong by years.
    status: dict[str, Any] = {}


class KnownRun(Struct, frozen=True):
    order: int  # From 1, the newest first.
    rate_hz: float
    signature: tuple[float, ...]  # Of its forward model.


class KnownDig(Struct, frozen=True):
    number: int
    run: int  # That had last fitted the target.
    message: bytes  # The target as it was dug,
    source: bytes | None  # and its source.
    after_s: dict[int, float]  # By run: from when its readings come after the dig. Those of other runs all do.


class KnownTarget(Struct, frozen=True):
    run: int
    message: bytes
    source: bytes | None
    digs: list[KnownDig] = []


class Known(_Event, frozen=True):
    """What a site knows of the ground near the cart. The blobs are the site's own: see docs/site-format.md.

    The first of a run names no instrument. It says only that there is a site, and which ids the run may give out.
    """

    site: str
    series: int
    run: int  # This run's number in the site.
    instrument: str = ""
    runs: dict[int, KnownRun] = {}  # Those that the rest refers to.
    forgotten: list[tuple[int, int]] = []  # Tiles that the cart has left.
    tile: tuple[int, int] | None = None
    soundings: list[tuple[int, bytes]] = []  # All that other runs have in that tile, each piece with its run.
    targets: list[KnownTarget] = []


Event = (
    (Armed | Block | Gap | Pulse | StatedTime | Placed | Transmitter | Offset)  # Of one device.
    | (SerialBytes | Beacon | Command | Condition | Tick | Known)
)
