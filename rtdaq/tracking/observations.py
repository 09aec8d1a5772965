"""The public face of what a source is fitted to."""

from rtdaq.tracking.inversion.observations import Observations

__all__ = ["Observations"]
