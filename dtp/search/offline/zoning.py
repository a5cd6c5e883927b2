"""Zoning: a first population that is fuller at the centre, as good thinned arrays are."""

import numpy as np

from dtp.base.arrays import Floats
from dtp.model.genes import Genes
from dtp.model.spec import Zones

_TAPER = np.array([1.0, 0.6, 0.0])


def distances(genes: Genes, shape: str) -> Floats:
    """Return the distance from the centre to each gene, as a fraction of the half aperture."""
    x, y = genes.offsets.T
    return {"rings": np.hypot(x, y), "rectangles": np.maximum(x, y), "strips": x}[shape]


def zone_fills(genes: Genes, zones: Zones | None, fill: float) -> Floats:
    """Return the probability that each gene starts on.

    With no zones given, three average `fill`.
    """
    if zones is not None:
        count = len(zones.fills)
        edges = zones.edges or np.arange(1, count) / count
        return np.array(zones.fills)[np.searchsorted(edges, distances(genes, zones.shape))]
    zone = np.searchsorted([0.45, 0.75], distances(genes, "rings"))
    options = np.clip(0.7 * _TAPER + np.linspace(-0.7, 1, 86)[:, None], 0, 1)
    means = options @ np.bincount(zone, genes.sizes, len(_TAPER)) / genes.sizes.sum()
    return options[np.argmin(np.abs(means - fill))][zone]
