"""Amplitude, or amplitude and phase, weights for low sidelobes and broad nulls."""

import time
from dataclasses import replace

import numpy as np

from dtp.antenna.pattern import power_db
from dtp.base.arrays import Bools
from dtp.base.errors import InputError
from dtp.base.validation import check_seed, shorten, suggestion
from dtp.model.design import checked_set
from dtp.model.goal import SIDELOBES, Goal, Verdict, level_faults
from dtp.model.spec import Spec
from dtp.model.weights import Weights
from dtp.search.warmup import one_blas_thread, warm_up
from dtp.search.weighting.de import De, Ide
from dtp.search.weighting.fitness import TaperProblem, off_beam_deg, sidelobe_grid

METHODS: dict[str, De] = {"ide": Ide(), "de": De()}


def resolve(algorithm: str | De) -> tuple[str, De]:
    if isinstance(algorithm, De):
        return "ide" if isinstance(algorithm, Ide) else "de", algorithm
    if algorithm.lower() not in METHODS:
        hint = suggestion(algorithm, list(METHODS))
        raise InputError(f"unknown algorithm {shorten(algorithm)} for weights; {hint}")
    return algorithm.lower(), METHODS[algorithm.lower()]


def synthesise(
    spec: Spec, *, algorithm: str | De = "ide", on: Bools | None = None, seed: int = 0
) -> Weights:
    """Weights that meet the spec's demand, for all elements or for those that are `on`."""
    name, method = resolve(algorithm)
    check_seed(seed)
    on = np.ones(spec.antenna.size, bool) if on is None else checked_set(spec, on)
    if on.sum() < 2:
        raise InputError("on: at least two elements should be on")
    if spec.weights.main_beam_deg:  # it takes the place of the limit on growth
        spec = spec.replace(thinning=spec.thinning.replace(max_beam_growth=100))
    warm_up()
    began, goal = time.perf_counter(), Goal(spec, spec.demand)
    with one_blas_thread():
        problem = TaperProblem(goal, on)
        rng = np.random.default_rng(seed)
        found = method.minimise(problem.costs, problem.low, problem.high, rng)
    verdict = _with_own_sidelobes(goal, goal.check(on, problem.taper(found.point)))
    return Weights(goal, verdict, name, seed, time.perf_counter() - began, tuple(found.costs))


def _with_own_sidelobes(goal: Goal, verdict: Verdict) -> Verdict:
    """`[weights]` may confine sidelobes to a cut, and count a beam's wide skirt among them."""
    settings, pattern = goal.spec.weights, verdict.pattern
    highest = pattern.highest_sidelobe(0 if settings.cut_only else None)
    if settings.main_beam_deg:
        towards = sidelobe_grid(goal)
        outside = towards[off_beam_deg(goal, towards) >= settings.main_beam_deg / 2]
        skirt_db = power_db(pattern.powers(outside).max(initial=0) / pattern.beam_power)
        highest = highest._replace(level_db=max(highest.level_db, skirt_db))
    faults = [fault for fault in verdict.faults if fault.subject != SIDELOBES]
    if goal.psll_limit_db is not None:
        faults += level_faults(SIDELOBES, highest, goal.psll_limit_db, False)
    return replace(verdict, psll_db=highest.level_db, faults=tuple(faults))
