"""On/off sets in files."""

import json
from pathlib import Path

import numpy as np

from dtp.base.arrays import Bools
from dtp.base.errors import InputError
from dtp.formats.text import read_text
from dtp.model.design import checked_set
from dtp.model.spec import Spec


def read_set(spec: Spec, path: Path) -> Bools:
    """The elements that are on in a file that `dtp thin` wrote for this array."""
    text = read_text(path, 64)
    try:
        document = json.loads(text)
        on, positions = checked_set(spec, document["on"]), np.array(document["positions"], float)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: is no design from `dtp thin` for this array: {error}") from None
    if positions.shape != (len(on), 3) or not np.allclose(
        positions, spec.antenna.positions, atol=1e-3
    ):
        raise InputError(f"{path}: is a design for other positions than the spec's")
    return on
