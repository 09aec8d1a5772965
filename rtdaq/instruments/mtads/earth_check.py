"""Whether the anomalies bear out the direction that is taken for the Earth's field."""

import math
from collections.abc import Iterator

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.messages import Result, notice
from rtdaq.tracking.models.fields import Source
from rtdaq.tracking.models.total_field import Patch, angle_deg

_FEWEST_ITEMS = 3
_MOST_ITEMS = 30
_TOLERATED_DEG = 5.0


class EarthCheck:
    """One item that is no dipole can point anywhere, so most of the first items must agree."""

    def __init__(self, name: str) -> None:
        self.failed = False
        self.direction = np.full(3, np.nan)
        self._name = name
        self._votes: dict[str, Floats] = {}

    def take(self, direction: Floats, modelled: Floats | None) -> None:
        """The World Magnetic Model has a vote, like an item."""
        self.direction = direction
        if modelled is not None:
            self._votes["model"] = modelled

    def vote(self, target_id: str, patch: Patch, values_nt: Floats, source: Source, sample: int) -> Iterator[Result]:
        if self.failed or target_id in self._votes or len(self._votes) >= _MOST_ITEMS:
            return
        self._votes[target_id] = patch.likeliest_direction(values_nt, source)
        votes = np.array(list(self._votes.values()))
        middle = np.median(votes, axis=0)
        off_deg = angle_deg(middle, self.direction)
        agreeing = [vote for vote in votes if angle_deg(vote, middle) < off_deg / 2]
        if off_deg > _TOLERATED_DEG and len(agreeing) >= _FEWEST_ITEMS and len(agreeing) > len(votes) / 2:
            self.failed, middle = True, np.mean(agreeing, axis=0)
            # A field and its reverse give the same anomalies, and the Earth's points north.
            east, north, up = (middle if middle[1] > 0 else -middle).tolist()
            dip, bearing = math.degrees(math.atan2(-up, math.hypot(east, north))), math.degrees(math.atan2(east, north))
            text = (
                f"{self._name}: the anomalies put the Earth's field near inclination {dip:.0f}° and declination "
                f"{bearing:.0f}°, so targets are misplaced: set {self._name}.targets.inclination_deg and "
                "declination_deg for this site, and replay. If those are right, look for a lag"
            )
            found = {"inclination_deg": dip, "declination_deg": bearing}
            yield notice("earth_field", text, level="warning", device=self._name, sample=sample, **found)
