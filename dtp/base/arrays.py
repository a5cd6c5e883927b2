"""Names for the kinds of numpy array that dtp passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]


def unpack_mask(mask: bytes | NDArray[np.uint8], elements: int) -> Bools:
    """Unpack a mask, in which element 0 is the top bit of the first byte."""
    return np.unpackbits(np.frombuffer(mask, np.uint8), count=elements).view(bool)
