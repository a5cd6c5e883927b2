"""Amplitude, or amplitude and phase, weights for low sidelobes and broad nulls."""

import time
from collections.abc import Iterator

import numpy as np

from dtp.base.arrays import Bools, Complexes
from dtp.base.blas import one_blas_thread
from dtp.base.errors import InputError, Interrupted
from dtp.base.validation import check_kind, check_seed, shorten, suggestion
from dtp.model.design import checked_set
from dtp.model.goal import Goal
from dtp.model.spec import Spec
from dtp.model.weights import Weights
from dtp.search.warmup import warm_up
from dtp.search.weighting import rounding
from dtp.search.weighting.de import De, Ide
from dtp.search.weighting.fitness import TaperProblem, judged

_EVOLUTIONS: dict[str, De] = {"ide": Ide(), "de": De()}
_NAMES = ["auto", "convex", *_EVOLUTIONS]


def _resolved(
    algorithm: str | De, goal: Goal, on: Bools, iterations: int | None
) -> tuple[str, De | None]:
    """Return the name, and the evolution unless it is `convex`."""
    if isinstance(algorithm, De):
        return "ide" if isinstance(algorithm, Ide) else "de", algorithm
    name = str(algorithm).lower()
    if name not in _NAMES:
        raise InputError(
            f"unknown algorithm {shorten(algorithm)} for weights; {suggestion(name, _NAMES)}"
        )
    if name not in _EVOLUTIONS:
        from dtp.search.weighting.convex import obstacle  # the solver is slow to import

        if not (why := obstacle(goal, on)):
            return "convex", None
        if name == "convex":
            raise InputError(f"convex: {why}; use ide")
        name = "ide"
    return name, _EVOLUTIONS[name] if iterations is None else _EVOLUTIONS[name].replace(
        iterations=iterations
    )


def synthesise(
    spec: Spec,
    *,
    algorithm: str | De = "auto",
    on: Bools | None = None,
    seed: int = 0,
    iterations: int | None = None,
) -> Weights:
    """Find weights that meet the `spec`'s demand, for all elements or for those that are `on`.

    `on` has the shape (N,). `algorithm` is "convex", "ide", "de" or an evolution's settings; "auto"
    is `convex` wherever that applies, and else `ide`. `iterations` limits an evolution, and `seed`
    makes it repeat. On Ctrl-C it raises a `KeyboardInterrupt` whose `result` has the best weights
    so far.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> dtp.synthesise(spec).verdict.psll_db < -25
    True
    """
    check_kind("spec", spec, Spec)
    check_seed(seed)
    on = np.ones(spec.antenna.size, bool) if on is None else checked_set(spec, on)
    if on.sum() < 2:
        raise InputError("on: at least two elements should be on")
    thinning = spec.thinning.replace(active=int(on.sum()))  # the errors' floor depends on it
    if spec.weights.main_beam_deg:  # it takes the place of the limit on growth
        thinning = thinning.replace(max_beam_growth=100)
    warm_up(spec.antenna, "sidelobes", "tabu", *["peaks"] * bool(spec.antenna.feed.attenuator))
    goal = Goal(spec.replace(thinning=thinning), spec.demand)
    name, evolution = _resolved(algorithm, goal, on, iterations)
    began = time.perf_counter()
    best = None
    interrupted = False
    with one_blas_thread():
        try:
            for best in _improvements(goal, on, evolution, seed):  # noqa: B007
                pass
        except KeyboardInterrupt:
            if best is None:
                raise
            interrupted = True
        assert best
        taper, history, cause = best
        is_lit = bool(goal.keep_outs) and judged(goal, on, taper).lights_a_site
        if is_lit and not interrupted:  # weights that miss the demand are better than none
            *_, (taper, _, _) = _improvements(goal.only_the_keep_outs(False), on, evolution, seed)
        codes = None
        if goal.feed.attenuator:
            taper, codes = rounding.in_codes(goal, on, taper)
        elif goal.feed.shifter and spec.weights.vary == "amplitude-phase":
            fixed, factors, codes = rounding.phases_in_codes(goal, taper)
            amplitudes = np.abs(taper)
            if evolution is None and not interrupted:  # they make up for the rounding
                *_, (amplitudes, _, _) = _improvements(fixed, on, None, seed)
            taper = amplitudes * factors
        verdict = judged(goal, on, taper)
    seconds = time.perf_counter() - began
    weights = Weights(
        goal, verdict, name, seed, seconds, tuple(history), taper, cause, interrupted, codes
    )
    if interrupted:
        raise Interrupted(weights)
    return weights


def _improvements(
    goal: Goal, on: Bools, evolution: De | None, seed: int
) -> Iterator[tuple[Complexes, list[float], str | None]]:
    """Yield the best taper so far, the history, and any proof that the demand cannot be met."""
    if evolution is None:
        from dtp.search.weighting.convex import improvements

        for found in improvements(goal, on):
            yield found.taper, found.levels_db, found.cause
        return
    problem = TaperProblem(goal, on)
    rng = np.random.default_rng(seed)
    for point, costs in evolution.steps(problem.costs, problem.low, problem.high, rng):
        yield problem.taper(point), costs, None
