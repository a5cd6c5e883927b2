"""Keizer's iterative Fourier technique, at a fixed count or thinning gradually down to it.

Transform, clip the sidelobes, transform back, keep the strongest elements, and repeat.
"""

import numpy as np

from dtp.base.arrays import Bools, Floats
from dtp.base.validation import Count, Model
from dtp.search.offline.budget import Run
from dtp.search.offline.spectrum import Spectrum


class Ift(Model):
    """Keizer's iterative Fourier technique, for so many `trials` of up to so many `iterations`.

    Each trial draws its clip level, main lobe and count, and later ones draw near the best's.

    >>> from dtp.search.methods import Ift
    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> found = dtp.thin(spec, algorithm=Ift(trials=3))
    """

    trials: Count = 100
    iterations: Count = 100

    def _trial(self, run: Run, spectrum: Spectrum, settings: Floats) -> Bools:
        genes = run.problem.genes
        radius, clip_db, fraction, gradual = settings
        total = round(genes.fewest + fraction * (genes.most - genes.fewest))
        gains = np.sqrt(spectrum.sidelobe_gains(radius))
        bits = run.rng.random(run.genes) < (0.9 if gradual > 0.5 else 0.5)
        start = max(genes.sizes @ bits, total) if gradual > 0.5 else total
        for step in range(self.iterations):
            grid = spectrum.forward(bits.astype(float))
            ceiling = 10 ** (clip_db / 20) * max(genes.sizes @ bits, 1)
            excess = grid * np.maximum(1 - ceiling / (np.abs(grid) * gains + 1e-12), 0)
            strength = np.abs(bits - spectrum.adjoint(excess) / spectrum.cells_a_period)
            now = round(start + (total - start) * min(1.1 * (step + 1) / self.iterations, 1))
            before = bits
            bits = _strongest(run, strength, now, now == total)
            run.evaluations += 1
            if now == total and (np.array_equal(before, bits) or run.spent >= 1):
                return bits
            if run.spent >= 1:
                break
        return genes.select(strength, total)

    def __call__(self, run: Run) -> None:
        spectrum = Spectrum(run.problem)
        floor_db = -10 * np.log10(run.problem.goal.antenna.size)
        low, high = np.array([1.0, floor_db - 30, 0, 0]), np.array([2.2, floor_db / 2 - 8, 1, 1])
        best_settings = (low + high) / 2
        best_score = np.inf
        for trial, _ in enumerate(run.generations(self.trials)):
            settings = run.rng.uniform(low, high)
            if trial > 10 and trial % 4:
                settings = np.clip(run.rng.normal(best_settings, (high - low) / 12), low, high)
            found = run.problem.assess(self._trial(run, spectrum, settings))
            if found.score < best_score:
                best_settings = settings
                best_score = found.score
            run.offer(found)


def _strongest(run: Run, strength: Floats, total: int, final: bool) -> Bools:
    genes = run.problem.genes
    if final:
        return genes.select(strength, total)
    order = np.argsort(-strength)
    bits = np.zeros(run.genes, bool)
    bits[order[np.cumsum(genes.sizes[order]) <= total]] = True
    return bits


METHODS = {"ift": Ift()}
