"""The public face of the fits of one source. docs/tracking.md shows their use."""

from rtdaq.tracking.inversion.fits import (
    POOR_MISFIT,
    TOLERANCE,
    SourceFit,
    fit_dipole,
    fit_transmitter,
    refine_two_poles,
)

__all__ = ["POOR_MISFIT", "TOLERANCE", "SourceFit", "fit_dipole", "fit_transmitter", "refine_two_poles"]
