"""The limits of a good survey."""

from typing import Annotated, Literal

from msgspec import Meta

from rtdaq.files.schema import Attachment, Section
from rtdaq.qc.reference import parse_reference


class QcSettings(Section, frozen=True):
    """The limits behind GO and NO-GO, on the cart and in the report."""

    gps_quality: Annotated[
        Literal["fixed", "float", "dgps", "single", "none"],
        Meta(description="The poorest fix that is good enough; `none` to work without positions or UTC."),
    ] = "fixed"
    fix_uncertainty_m: Annotated[
        float,
        Meta(
            ge=0,
            le=1000,
            description="The largest uncertainty of a fix on the grid, whatever its quality; "
            "0 for 0.1 m, or what suits a poorer `gps_quality`.",
        ),
    ] = 0.0
    correction_age_s: Annotated[
        float, Meta(gt=0, le=1e6, description="The greatest age of the receiver's corrections.")
    ] = 20.0
    time_uncertainty_s: Annotated[
        float, Meta(gt=0, le=10, description="The largest uncertainty of a reading's time, while a pulse sets it.")
    ] = 0.001
    timing_error_m: Annotated[
        float, Meta(gt=0, le=1000, description="With no pulse, the largest uncertainty of time multiplied by speed.")
    ] = 1.0
    spacing_m: Annotated[
        float, Meta(ge=0.01, le=100, description="The longest way between two readings of the same channel.")
    ] = 0.20
    current_share: Annotated[
        float, Meta(ge=0, le=1, description="The least transmitter current, as a share of the configured one.")
    ] = 0.8
    noise_v: Annotated[
        float, Meta(ge=0, le=10, description="The most noise on a coil, rms; 0 for the instrument's own.")
    ] = 0.0
    noise_nt: Annotated[
        float,
        Meta(ge=0, le=1e5, description="The most noise on a magnetometer, rms; 0 for the instrument's own."),
    ] = 0.0
    disk_left_s: Annotated[
        float, Meta(ge=0, le=1e7, description="The least recording time that must be left on the disk.")
    ] = 600.0
    swath_m: Annotated[
        float, Meta(ge=0, le=100, description="The width of ground that a sensor covers; 0 for the instrument's own.")
    ] = 0.0
    shortest_line_m: Annotated[
        float, Meta(ge=1, le=1000, description="A straight run of this length counts as a line when none is marked.")
    ] = 3.0
    reference: Annotated[
        Attachment, Meta(description="The standard items' responses, from `rtdaq ctl test --save FILE`.")
    ] = Attachment()
    test_s: Annotated[float, Meta(ge=1, le=600, description="How long a function test measures.")] = 5.0
    test_tolerance: Annotated[
        float, Meta(gt=0, le=1, description="How far a standard item's response may be from its reference, as a share.")
    ] = 0.2
    test_offset_m: Annotated[
        float, Meta(gt=0, le=100, description="How far a standard item may be found from its known place.")
    ] = 0.25

    def __post_init__(self) -> None:
        parse_reference(self.reference)
