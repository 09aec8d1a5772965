import numpy as np
from numpy.typing import NDArray

from rtdaq.arrays import Floats

def couplings(
    windings: Floats, channels: int, drives: NDArray[np.int64], poses: Floats, positions: Floats
) -> Floats: ...

class Problem:
    def __init__(
        self,
        windings: Floats,
        drives: NDArray[np.int64],
        poses: Floats,
        values: Floats,
        weights: Floats,
        offsets: Floats,
        pass_bounds: NDArray[np.int64],
        sigmas: Floats,
        nuisances: Floats,
    ) -> None: ...
    def costs(self, positions: Floats) -> Floats: ...
    def descend(
        self, starts: Floats, limits: Floats, rounds: int, iterations: int, tolerance: float
    ) -> tuple[Floats, Floats | None, float, bool, Floats]: ...
