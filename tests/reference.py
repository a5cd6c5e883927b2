"""Slow, plain measures that share no code with dtp: direct sums along dense rays."""

import numpy as np


def unit(az_deg, el_deg=0.0):
    az, el = np.broadcast_arrays(np.radians(az_deg), np.radians(el_deg))
    return np.stack([np.cos(el) * np.sin(az), np.sin(el), np.cos(el) * np.cos(az)], axis=-1)


class Reference:
    """`gain(directions)` is the element's field: one value each, or one for each element."""

    def __init__(self, positions, on, scan=(0, 0), gain=None, weights=None, frequency_ratio=1.0):
        self.positions, self.scan, self.frequency_ratio = (
            np.array(positions, float),
            unit(*scan),
            frequency_ratio,
        )
        steering = np.exp(-2j * np.pi * self.positions @ self.scan)
        self.weights = np.asarray(on) * (steering if weights is None else weights)
        self.gain = gain or (lambda directions: np.ones(directions.shape[:-1]))
        self.centre = self.scan[:2] / frequency_ratio
        self.beam = self.amplitude(self._lifted(self.centre))

    @staticmethod
    def _lifted(uv):
        w = np.sqrt(np.maximum(1 - (uv**2).sum(axis=-1, keepdims=True), 0))
        return np.concatenate([uv, w], axis=-1)

    def amplitude(self, directions, precision=np.float64):
        cycles = self.frequency_ratio * directions @ self.positions.T
        angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(precision)
        terms = self.weights * (np.cos(angles) + 1j * np.sin(angles))
        gain = np.asarray(self.gain(directions))
        return np.abs((terms * (gain if gain.shape == terms.shape else gain[..., None])).sum(-1))

    def psll_db(self):
        span = np.ptp(self.positions, axis=0)
        size = np.linalg.norm(span) + 1
        turns = [0, np.pi] if span[1] == 0 else np.linspace(0, 2 * np.pi, int(90 * size) + 180)
        highest = 1e-15
        for turn in turns:
            way = np.array([np.cos(turn), np.sin(turn)])
            to_rim = max(np.roots([1, 2 * self.centre @ way, self.centre @ self.centre - 1]).real)
            steps = to_rim * np.sin(np.linspace(0, np.pi / 2, int(50 * size)))
            # Single precision is good to -120 dB, and its sines are ten times quicker.
            levels = self.amplitude(self._lifted(self.centre + steps[:, None] * way), np.float32)
            rises = np.diff(levels) > 1e-6 * self.beam
            dips = np.flatnonzero(rises & (levels[:-1] < 0.8 * self.beam))
            if len(dips):
                highest = max(highest, levels[dips[0] :].max())
        return 20 * np.log10(highest / self.beam)

    def sector_db(self, az_deg, el_deg=None):
        az = np.linspace(*az_deg, 400 if el_deg is None else 60)
        el = 0.0 if el_deg is None else np.linspace(*el_deg, 60)[:, None]
        return 20 * np.log10(self.amplitude(unit(az, el)).max() / self.beam)

    def directivity_dbi(self):
        theta, phi = np.meshgrid(*(np.radians(np.arange(0.25, end, 0.5)) for end in (180, 360)))
        sphere = np.stack(
            [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1
        )
        return 10 * np.log10(
            self.beam**2 / np.average(self.amplitude(sphere) ** 2, weights=np.sin(theta))
        )


def of_word(word, positions, **options):
    """From a control word's bits alone."""
    on = np.unpackbits(np.frombuffer(bytes.fromhex(word["mask"]), np.uint8))[: word["elements"]]
    if "phases" in word:
        codes = np.frombuffer(bytes.fromhex(word["phases"]), np.uint8)
        options["weights"] = np.exp(2j * np.pi * codes / 2 ** word["phase_bits"])
    return Reference(positions, on, (word["scan"]["az_deg"], word["scan"]["el_deg"]), **options)
