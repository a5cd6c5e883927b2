"""Compiled products with the matrix of a calibration's probes."""

import numpy as np

from dtp.base.arrays import Floats, Ints
from dtp.base.compilation import leaf_kernel

f32 = np.float32


@leaf_kernel
def probe_fields(phasors: Ints, on: Ints, responses: Floats, fields: Floats) -> None:
    """Compute fields_m = Σ_k phasors_mk · responses_k, with the on or off response as `on` says.

    `phasors` is int8 (probe, 2, element) and `on` is uint8 (probe, element). `responses` has the
    real and imaginary rows when off, and then when on. `fields` is (probe, 2).
    """
    off_re = responses[0]
    off_im = responses[1]
    on_re = responses[2]
    on_im = responses[3]
    for m in range(len(on)):
        cos = phasors[m, 0]
        sin = phasors[m, 1]
        closed = on[m]
        re = im = f32(0)
        for k in range(len(closed)):
            fraction = f32(closed[k])
            a = off_re[k] + fraction * (on_re[k] - off_re[k])
            b = off_im[k] + fraction * (on_im[k] - off_im[k])
            re += f32(cos[k]) * a - f32(sin[k]) * b
            im += f32(cos[k]) * b + f32(sin[k]) * a
        fields[m, 0], fields[m, 1] = re, im


@leaf_kernel
def probe_adjoint(phasors: Ints, on: Ints, fields: Floats, sums: Floats) -> None:
    """Add Σ_m conj(phasors_mk) · fields_m to `sums`: over all probes, and then those with k on."""
    all_re = sums[0]
    all_im = sums[1]
    on_re = sums[2]
    on_im = sums[3]
    for m in range(len(on)):
        cos = phasors[m, 0]
        sin = phasors[m, 1]
        closed = on[m]
        re, im = fields[m, 0], fields[m, 1]
        for k in range(len(closed)):
            a = f32(cos[k]) * re + f32(sin[k]) * im
            all_re[k] += a
            on_re[k] += a * f32(closed[k])
        for k in range(len(closed)):
            b = f32(cos[k]) * im - f32(sin[k]) * re
            all_im[k] += b
            on_im[k] += b * f32(closed[k])
