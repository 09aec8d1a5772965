"""Every threshold of the survey engine, with its reason."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Policy:
    """A *width* is the radius of a shallow source's anomaly: 1.3 m for the cube. It follows the sensors' height."""

    name: str  # Of the instrument. Ids have the form `NAME-7`.
    rate_hz: float  # Of the sample index.
    threshold: float  # The user's: items that peak above it are to be found. In the unit of `Model.sizes`.
    # On wheels the sensors tilt with the ground. On a staff they only keep their height, and in the air not even that.
    carriage: Literal["wheels", "staff", "air"] = "wheels"
    columns: int = 1  # Values of each channel, such as gates. Places are fitted to the first.
    drifts: bool = False  # Each pass has a zero of its own. Otherwise one lasts until a new background is taken.
    capacity: int = 40_000  # Soundings that are kept: 2.5 km for the cube.

    # The one test: a source must lower the deviance by this for each of its parameters. Noise offers a best one of 3.
    penalty: float = 4.5
    faint_penalties: float = 1.5  # What one that is under the threshold pays. Missing it breaks no promise.
    kept: float = 0.8  # The share of its penalty that a source pays once it is there, so that it does not flicker.
    merged_widths: float = 0.5  # Two sources that are nearer may be one long item, so they are tried as one.
    clear_penalties: float = 30.0  # A lone source that gains this much shows which way round the instrument is wired.
    outlier: float = 50.0  # One sounding's sum of squares, beyond which no error explains it.
    spike: float = 10.0  # An outlier with so many times its neighbours' sums is a spike,
    dense_widths: float = 0.15  # if the next sounding is this near. An item would show in that one too.
    noise_margin: float = 8.0  # The threshold in force is at least so many times the noise.
    # Shares of the threshold. A fitted peak is uncertain, and an item at the threshold must not be lost to that.
    listed: float = 0.8
    listed_if_placed: float = 0.5
    faintest: float = 0.3  # Down to this a source is kept, so that it does not draw its neighbours aside.
    least_noise: float = 0.03  # Data with no noise at all still has errors of model.
    placed_widths: float = 0.15  # A hole in the wrong place would pass for a cleared one, so more is `unresolved`.
    reach_widths: float = 0.75  # So is a source that no sounding came this near to: it may be a blend of several.
    worst_misfit: float = 0.6  # And one that leaves this share of its own signal, beyond the noise.
    poor_misfit: float = 0.3  # A fit that leaves more, beyond the noise, is `poor_fit` whatever its errors explain.
    poor_chi2: float = 2.0  # So is one that leaves a tenth, if that is this many times its errors' variance.
    apart_m: float = 0.2  # Sources that are nearer than this, seen from above, are one hole to dig.

    # What bounds the work.
    most_sources: int = 6  # Fitted together. The others around them are subtracted, with their errors allowed for.
    most_readings: int = 560  # In a window.
    fewest_readings: int = 30  # A window with fewer widens, to at most three times.
    spacing_widths: float = 0.04  # Between the soundings that are kept, so that a halt outweighs nothing.
    stretch_widths: float = 0.8  # So much new track is searched for anomalies at a time.
    search_widths: float = 0.85  # The radius of the window in which that is done.
    grid_share: float = (
        0.4  # A place of the search's grid gains at least this share of what the best one near it would.
    )
    quiet_searches: int = 8  # Of so many stretches with no pick, one is searched, to learn how quiet the ground is.
    felt: float = 0.02  # A source is subtracted from a window to which it adds this share of the threshold,
    felt_widths: float = 8.0  # as far as this.
    group_widths: float = 0.7  # Sources this near to an anomaly are fitted with it.
    passed_widths: float = 0.55  # A source is fitted again when the sensors are this far past it,
    growth: float = 0.25  # if its soundings have grown by this share.
    disturbing: float = 0.01  # It is also fitted again if a neighbour comes or goes that adds this share of its peak.
    follow_ups: int = 2  # Fits that one fit may lead to in a row, so that the work always ends.
    halt_s: float = 0.8  # A cart that has stood this long brings nothing that is worth waiting for.
