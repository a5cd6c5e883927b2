"""A refit: which jammers, what noise and what scatter best explain the latest readings.

The filter can only follow what it has. So whenever the readings surprise it, or stay loud, rivals
are fitted to them: its own tracks, with one more or one fewer, and new ones from a pursuit. They
are screened with the elements' errors left to the stray power, and the best few are fitted in full.
"""

import math
from dataclasses import replace

import numpy as np

from dtp.base.arrays import Floats
from dtp.base.work_budget import WorkBudget
from dtp.estimation import model
from dtp.estimation.jammers.belief import LOG_POWER, PLACE, RATE, SMEAR
from dtp.estimation.jammers.fit import Fit, Hypothesis, Noise, Path, fitted
from dtp.estimation.jammers.pursuit import Pursuit
from dtp.estimation.jammers.settings import REFIT
from dtp.estimation.jammers.window import ReadingWindow
from dtp.estimation.model import BELOW_THE_NOISE_DB, MOST_JAMMERS, NEPERS_A_DB

FEWEST_TO_LOCATE = 7
"""Readings for each jammer. With fewer, some direction always fits."""
EVIDENCE = 3.0
"""The log of the odds by which a rival must be likelier: 20 times."""


def assumed_noise(noise_db: float) -> Noise:
    return Noise(noise_db * NEPERS_A_DB, REFIT.given_noise_error_db * NEPERS_A_DB)


def _unknown_noise(about_db: float) -> Noise:
    return Noise(
        about_db * NEPERS_A_DB,
        REFIT.unknown_noise_error_db * NEPERS_A_DB,
        REFIT.unknown_noise_nepers,
        True,
    )


def _cost(fit: Fit) -> float:
    return fit.cost


class Refit:
    """A search among explanations of a window of readings.

    `present` is what is believed now. `assumed_db` is the noise as it was given, or else 0.
    """

    def __init__(
        self, window: ReadingWindow, present: Hypothesis, assumed_db: float, budget: WorkBudget
    ) -> None:
        self._window = window
        self._assumed_db = assumed_db
        self._budget = budget
        self._low_db = float(
            np.sort(window.levels_db)[min(1 + window.count // 16, window.count - 1)]
        )
        """A level among the lowest that is no outlier."""
        if not present.paths and present.scatter.stray > 1:  # it was learned from unfound jammers
            present = replace(present, scatter=model.Scatter(ceiling_db=present.scatter.ceiling_db))
        self._present = self._with_the_receiver(present)

    def _fit(self, start: Hypothesis, steps: int = REFIT.full_steps) -> Fit:
        return fitted(self._window, start, steps, self._budget)

    def _with_the_receiver(self, present: Hypothesis) -> Hypothesis:
        """Return the hypothesis with another noise if the readings rule this one out, and with any
        ceiling."""
        window = self._window
        scatter = present.scatter
        noise_db = present.log_noise / NEPERS_A_DB
        is_too_high = self._low_db < noise_db - BELOW_THE_NOISE_DB - 2 * scatter.error_db
        is_too_low = present.noise.is_learned and self._low_db > noise_db + REFIT.never_neared_db
        if is_too_high or is_too_low:  # the second, if it was learned from a dead receiver
            noise = _unknown_noise(
                self._low_db - (0 if window.is_steady else REFIT.unknown_noise_error_db / 2)
            )
            if is_too_low and self._low_db > self._assumed_db > noise_db:
                noise = assumed_noise(self._assumed_db)
            present = replace(present, noise=noise, log_noise=noise.log_power)
            noise_db = noise.log_power / NEPERS_A_DB
        ceiling_db = scatter.ceiling_db
        if (
            np.count_nonzero(window.powers_db > ceiling_db + 4 * scatter.error_db)
            > window.count / 12
        ):
            ceiling_db = math.inf
        is_loud = window.levels_db > noise_db + REFIT.least_range_db
        is_varied = window.different_words >= FEWEST_TO_LOCATE and not window.is_steady
        if is_varied and is_loud.sum() >= FEWEST_TO_LOCATE:
            clipping = model.clipping_in(window.powers_db[is_loud])
            # A noise that is higher than assumed gives a heap too, but at the bottom.
            bottom_db = self._low_db + 10 * np.log10(window.noise_powers.mean())
            if clipping and clipping.ceiling_db > bottom_db + 3:
                ceiling_db = clipping.ceiling_db
                scatter = scatter._replace(reading=clipping.reading)
        return replace(present, scatter=scatter._replace(ceiling_db=ceiling_db))

    def present_alone(self, steps: int) -> Fit:
        """Fit the present hypothesis, with no rivals."""
        return self._fit(self._present, steps)

    def best(self, refit: Fit | None = None) -> Fit:
        """Return the best fit of all rivals. `refit` is one that has been fitted already."""
        window = self._window
        none = self._with_the_best_noise(self._screened(()))
        fits = [refit or self._fit(self._present)] if self._present.paths else []
        if not window.is_steady and window.count >= FEWEST_TO_LOCATE:
            screened = sorted(self._rivals(fits[0] if fits else None), key=_cost)
            finalists = [fit.found for fit in fits]
            for rival in screened:
                is_new = not any(self._are_alike(rival.found, each) for each in finalists)
                if is_new and len(finalists) < REFIT.finalists + bool(self._present.paths):
                    finalists.append(rival.found)
                    fits.append(self._fit(self._with_errors(rival.found)))
        if not fits:
            return none
        best = min(fits, key=_cost)
        if best.cost < none.cost + 2 * EVIDENCE:
            best = self._with_the_best_noise(self._varied(best))
        is_known = all(path.prior is not None for path in best.found.paths)
        return best if best.cost < none.cost - EVIDENCE * (not is_known) else none

    # Rivals

    def _screened(self, paths: tuple[Path, ...]) -> Fit:
        window = self._window
        present = self._present
        noise_db = present.log_noise / NEPERS_A_DB
        heard = ~window.may_be_silent(noise_db, present.scatter.error_db)
        levels_db = window.levels_db[heard] - noise_db if heard.any() else np.zeros(1)
        excess = 10 ** (min(float(np.median(levels_db)), 120) / 10) - 1
        stray = max(excess * (0.05 if paths else 1), model.LEAST_SCATTER[2])
        scatter = present.scatter._replace(
            fading=max(present.scatter.fading, REFIT.first_fading), stray=stray
        )
        start = replace(
            present, paths=paths, scatter=scatter, error_variance=0.0, errors=None, excluded=None
        )
        return self._fit(start, REFIT.screening_steps)

    def _with_errors(self, screened: Hypothesis) -> Hypothesis:
        """Return a hypothesis with half of its stray power put down to the elements' errors, as a
        start."""
        strength = sum(
            math.exp(path.state[LOG_POWER] - screened.log_noise) for path in screened.paths
        )
        scatter = screened.scatter._replace(
            stray=max(screened.scatter.stray / 8, model.LEAST_SCATTER[2])
        )
        variance = float(np.clip(screened.scatter.stray / strength, 0.012**2, 0.15**2))
        return replace(screened, scatter=scatter, error_variance=variance)

    def _rivals(self, refit: Fit | None) -> list[Fit]:
        window = self._window
        present = self._present
        used = ~window.may_be_silent(present.log_noise / NEPERS_A_DB, present.scatter.error_db)
        if used.sum() < FEWEST_TO_LOCATE:
            return []
        clipped_fraction = float(np.mean(present.scatter.is_clipped(window.powers_db[used])))
        pursuit = Pursuit(window, used, clipped_fraction, self._budget)
        most = min(MOST_JAMMERS, int(used.sum()) // FEWEST_TO_LOCATE)

        def paths_of(*states: Floats) -> tuple[Path, ...]:
            """Convert guessed states, whose powers are over the noise, to paths."""
            in_unit = np.eye(1, len(states[0]), LOG_POWER)[0] * present.log_noise
            return tuple(Path(state + in_unit) for state in states)

        def with_one_more(parent: Fit) -> list[Fit]:
            guesses = pursuit.singles(parent.unexplained, REFIT.later_guesses)
            return [self._screened(parent.found.paths + paths_of(each)) for each in guesses]

        levels = 10 ** (np.minimum(window.levels_db - present.log_noise / NEPERS_A_DB, 120) / 10)
        excess = (levels - 1) * window.noise_powers
        rivals = [
            self._screened(paths_of(each)) for each in pursuit.singles(excess, REFIT.first_guesses)
        ]
        if most > 1:
            rivals += [
                self._screened(paths_of(*pair))
                for pair in pursuit.pairs(excess, REFIT.pair_guesses)
            ]
        for count in range(1, most):
            leader = min(rivals, key=_cost, default=None)
            parents = [each for each in rivals if len(each.found.paths) == count]
            if leader and len(leader.found.paths) >= count and parents:
                rivals += with_one_more(min(parents, key=_cost))
        if refit:
            paths = refit.found.paths
            known = sum(path.prior is not None for path in paths)
            parents = (
                [self._screened(paths)] if len(paths) < min(most + known, MOST_JAMMERS) else []
            )
            if len(paths) > 1:  # any one of them may be in the wrong place
                parents += [self._screened(paths[:k] + paths[k + 1 :]) for k in range(len(paths))]
            rivals += parents + [each for parent in parents for each in with_one_more(parent)]
        return rivals

    def _are_alike(self, one: Hypothesis, other: Hypothesis) -> bool:
        """Return whether two hypotheses' jammers lie within a quarter lobe of each other, or of
        their images."""
        if len(one.paths) != len(other.paths):
            return False
        window = self._window
        geometry = window.geometry
        ones, others = (
            np.array([path.state[PLACE] for path in each.paths]) for each in (one, other)
        )
        if not window.is_scanning:
            others = np.vstack([others, 2 * geometry.to_own(window.beams_uv[0]) - others])
        gaps = ones[:, None] - others
        if geometry.lattice:
            periods = np.array([1 / axis.pitch for axis in geometry.lattice])
            gaps -= np.rint(gaps / periods) * periods
        lobes_apart = np.abs(gaps / geometry.lobes)[..., : geometry.axis_count].sum(axis=2)
        return bool((lobes_apart.min(axis=1) < REFIT.same_jammer_lobes).all())

    # Variations on the best

    def _varied(self, best: Fit) -> Fit:
        """Return the best fit among variants: no fading, no stray power, each path smeared or not,
        and the weakest left out."""
        geometry = self._window.geometry
        if len(best.found.paths) > 1 and not self._window.is_scanning:
            # One scan cannot tell a jammer from its image, but the errors that they share can.
            images = self.images(best, geometry.to_own(self._window.beams_uv[0]), singly=True)
            best = min([best, *(fit for _, fit in images)], key=_cost)
        plain = best.found.scatter.with_variances(np.array([best.found.scatter.reading, 0, 0]))
        plain_fit = self._fit(replace(best.found, scatter=plain))
        best = plain_fit if plain_fit.cost < best.cost + REFIT.plainness_nepers else best
        for k, path in enumerate(best.found.paths):
            smears = [np.zeros(2)]
            if not path.is_smeared:  # a band smears along the radius, and an echo in any direction
                outward = path.state[PLACE] * np.ptp(geometry.band) / math.sqrt(12)
                smears = list(
                    np.diag(geometry.lobes * REFIT.first_smear_lobes)[: geometry.axis_count]
                )
                smears = (
                    [outward]
                    if np.hypot(*outward / geometry.lobes) > REFIT.first_smear_lobes
                    else smears
                )
            for smear in smears:
                state = best.found.paths[k].state.copy()
                state[SMEAR] = smear
                paths = list(best.found.paths)
                paths[k] = Path(state, bool(smear.any()), path.prior)
                best = min(best, self._fit(replace(best.found, paths=tuple(paths))), key=_cost)
        if len(paths := sorted(best.found.paths, key=lambda path: path.state[LOG_POWER])) > 1:
            best = min(best, self._fit(replace(best.found, paths=tuple(paths[1:]))), key=_cost)
        return best

    def _with_the_best_noise(self, best: Fit) -> Fit:
        found = best.found
        rivals = []
        if found.noise.is_learned and self._low_db > self._assumed_db - BELOW_THE_NOISE_DB:
            rivals.append(assumed_noise(self._assumed_db))
        low_db = self._low_db if found.paths else float(np.median(self._window.levels_db))
        if abs(low_db - found.log_noise / NEPERS_A_DB) > 0.7:
            rivals.append(_unknown_noise(low_db))
        for noise in rivals:
            lower = min(math.exp(found.log_noise - noise.log_power), 1e6) if found.paths else 0.0
            stray = max(found.scatter.stray * lower / 4, model.LEAST_SCATTER[2])
            scatter = found.scatter._replace(stray=stray)
            start = replace(
                found, noise=noise, log_noise=noise.log_power, scatter=scatter, excluded=None
            )
            best = min(best, self._fit(start), key=_cost)
        return best

    def images(
        self, best: Fit, beam_uv: Floats, singly: bool = False
    ) -> list[tuple[tuple[int, ...], Fit]]:
        """Fit each path mirrored through a beam, and all of them mirrored.

        Each fit comes with the paths that it mirrors.
        """
        geometry = self._window.geometry
        paths = best.found.paths
        choices = [(k,) for k in range(len(paths))] + [tuple(range(len(paths)))] * (len(paths) > 1)
        choices = choices[: len(paths) - (len(paths) == 2)] if singly else choices
        found = []
        for chosen in choices:
            images = list(paths)
            for k in chosen:
                if (place := model.mirror_image(geometry, paths[k].state[PLACE], beam_uv)) is None:
                    break
                state = paths[k].state.copy()
                state[PLACE], state[RATE] = place, -state[RATE]
                images[k] = Path(
                    state, paths[k].is_smeared, None if paths[k].prior is None else state
                )
            else:
                errors = best.found.errors
                if errors is not None and len(chosen) == len(paths):  # their conjugates serve
                    errors = errors * np.repeat([1, -1], geometry.size)
                elif singly:
                    errors = None
                found.append(
                    (chosen, self._fit(replace(best.found, paths=tuple(images), errors=errors)))
                )
        return found
