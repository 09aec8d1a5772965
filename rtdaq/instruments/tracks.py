"""The `track` message of any gradiometer."""

import math

import numpy as np

from rtdaq.timing.poses import Poses
from rtdaq.tracking.inversion.fits import SourceFit

ABOVE_GROUND_M = 0.2  # An item may lie on the surface.


def track_fields(fit: SourceFit, height_m: float, poses: Poses, row: int) -> dict[str, object]:
    """Of a fit in the body frame. Position, moment and covariance are the world's, if the cart's pose is known."""
    assert fit.source is not None
    assert fit.covariance is not None
    rotation, offset = poses.rotation[row], fit.source.position
    fields: dict[str, object] = dict.fromkeys(("position", "moment", "covariance", "easting", "northing"))
    fields.update(misfit=fit.misfit, offset=offset, depth=-height_m - float(offset[2]))
    position = poses.position[row] + rotation @ offset
    easting, northing, up = position.tolist()
    if math.isfinite(easting + northing):
        fields.update(easting=easting, northing=northing, moment=rotation @ fit.source.moment)
    if math.isfinite(easting + northing + up):
        covariance = rotation @ fit.covariance @ rotation.T + np.eye(3) * poses.uncertainty_m[row] ** 2
        fields.update(position=position, covariance=covariance)
    return fields
