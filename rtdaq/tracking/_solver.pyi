from collections.abc import Callable

from rtdaq.arrays import Floats

def minimise(
    basis: Callable[[Floats], Floats],
    slopes: Callable[[Floats], Floats],
    values: Floats,
    start: Floats,
    limits: Floats,
    linear: int,
    tolerance: float,
    iterations: int,
) -> tuple[Floats, float]: ...
