"""Settings of the receiver, the pulse and the cart's pose."""

from typing import Annotated, Literal

from msgspec import Meta

from rtdaq.files.schema import Section
from rtdaq.timing.projection import check_datum, check_grid

_Latency = Annotated[float, Meta(ge=0, le=5)]
_Metres = Annotated[float, Meta(ge=-1e8, le=1e8)]
_Arm = Annotated[float, Meta(ge=-100, le=100)]


class GpsSettings(Section, frozen=True):
    """The GNSS receiver."""

    port: Annotated[
        str,
        Meta(
            description="Its serial port, or tcp://HOST:PORT, udp://HOST:PORT or gpsd://HOST:PORT; "
            '"" to run without one.'
        ),
    ] = "/dev/rtdaq-gps"
    baud: Annotated[int, Meta(ge=300, le=4_000_000, description="The port's speed.")] = 115200
    latency_s: Annotated[
        tuple[_Latency, _Latency],
        Meta(
            description="The least and the most by which its promptest fixes may be late. "
            "A range narrower than 1 s leaves no doubt about which second a pulse marks. "
            "With no pulse, a fix is taken to be 0.1 s late, or the middle of a range that leaves that out."
        ),
    ] = (0.0, 0.98)
    lag_s: Annotated[
        float,
        Meta(
            ge=-5,
            le=5,
            description="A fix shows where the cart was this long before its stated time, from `rtdaq calibrate lag`.",
        ),
    ] = 0.0
    grid_epsg: Annotated[
        int, Meta(ge=0, le=999_999, description="The grid of its PJK, LLQ and LLK; 0 for a local or unknown one.")
    ] = 0
    datum_epsg: Annotated[
        int,
        Meta(
            ge=0,
            le=999_999,
            description="The geographic system of its positions, which under RTK is the base's: "
            "such as 4258 for ETRS89, or 6318 for NAD83(2011). 0 means WGS 84.",
        ),
    ] = 0
    heights: Annotated[
        Literal["auto", "ellipsoid", "geoid"],
        Meta(
            description="What its heights are above. `auto` trusts those that come with a geoid separation or as EHT."
        ),
    ] = "auto"
    geoid_m: Annotated[
        float,
        Meta(
            ge=-120,
            le=120,
            description="The geoid above the ellipsoid at the site, for heights that lack it; 0 if unknown.",
        ),
    ] = 0.0

    def __post_init__(self) -> None:
        if self.latency_s[0] >= self.latency_s[1]:
            raise ValueError("latency_s must be [least, most], with the least below the most")
        check_grid("grid_epsg", self.grid_epsg)
        check_datum("datum_epsg", self.datum_epsg)


class BeaconSettings(Section, frozen=True):
    """A locator that places this cart, where its receiver cannot."""

    endpoint: Annotated[
        str,
        Meta(pattern=r"^(|(tcp|ipc)://.+)$", description="Where the locator publishes; empty to use the receiver."),
    ] = ""
    keys: Annotated[str, Meta(description="A client's folder from `rtdaq keys`, if that stream is encrypted.")] = ""
    origin_m: Annotated[
        tuple[_Metres, _Metres, _Metres], Meta(description="Easting, northing and height of the stations' origin.")
    ] = (0.0, 0.0, 0.0)
    azimuth_deg: Annotated[
        float, Meta(ge=-360, le=360, description="Bearing of the stations' y axis from grid north.")
    ] = 0.0
    offset_m: Annotated[
        tuple[_Arm, _Arm, _Arm], Meta(description="The transmitter's centre from the antenna: right, forward, up.")
    ] = (0.0, 0.0, -1.0)


class PoseSettings(Section, frozen=True):
    """From fixes to the position and attitude of each reading."""

    epsg: Annotated[
        int,
        Meta(
            ge=0, le=999_999, description="The survey's grid, in metres or feet; 0 for the UTM zone of the first fix."
        ),
    ] = 0
    max_wait_s: Annotated[
        float, Meta(ge=0, le=30, description="How long a reading waits for the fix after it, before going without.")
    ] = 2.5
    max_gap_s: Annotated[
        float, Meta(gt=0, le=30, description="Readings between fixes further apart than this get no position.")
    ] = 2.0
    heading: Annotated[
        Literal["auto", "track"],
        Meta(description="`auto` takes the receiver's heading while it sends one; `track` never does."),
    ] = "auto"
    heading_offset_deg: Annotated[
        float, Meta(ge=-360, le=360, description="Clockwise angle from the cart's forward to the receiver's.")
    ] = 0.0
    tow_bar_m: Annotated[
        float,
        Meta(ge=0, le=50, description="How far the antenna is ahead of the sensor's axle, for heading from the track."),
    ] = 0.0
    tilt_deg: Annotated[
        float, Meta(ge=0, le=45, description="Typical pitch and roll. Where unmeasured, it adds to the uncertainty.")
    ] = 1.0
    crab_deg: Annotated[
        float,
        Meta(
            gt=0, le=90, description="How far the receiver's heading may lastingly be from the track; 90 for any angle."
        ),
    ] = 8.0
    file_error_m: Annotated[
        float, Meta(ge=0, le=100, description="The error of the positions in a survey file that names no kind of fix.")
    ] = 0.1
    beacon: BeaconSettings = BeaconSettings()

    def __post_init__(self) -> None:
        check_grid("epsg", self.epsg)


class PpsSettings(Section, frozen=True):
    """The receiver's pulse per second, as this digitizer sees it."""

    counter: Annotated[
        str, Meta(description="A counter that latches the pulse, such as Dev1/ctr0; empty to use the `pps` input.")
    ] = ""
    terminal: Annotated[str, Meta(description="Where the pulse reaches that counter, such as /Dev1/PFI0.")] = ""
    amplitude_v: Annotated[
        float, Meta(ge=0.01, le=50, description="Height of the jump on the `pps` input, from `rtdaq calibrate pps`.")
    ] = 5.0
    tau_s: Annotated[float, Meta(ge=0.002, le=0.15, description="Time constant of its decay, likewise.")] = 0.05
    uncertainty_s: Annotated[
        float, Meta(ge=0, le=0.1, description="The timing error that this calibration leaves, likewise.")
    ] = 1e-6
