"""Names for the array types in signatures."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Counts = NDArray[np.int32]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Phasors = NDArray[np.complex128]
Records = NDArray[np.void]
