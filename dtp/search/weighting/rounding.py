"""Rounding continuous weights to the spec's codes, with the limits still met."""

from dataclasses import replace

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.feed import Codes, Feed
from dtp.base.arrays import Bools, Complexes
from dtp.base.work_budget import WorkBudget
from dtp.model.goal import Goal
from dtp.model.spec import Spec
from dtp.model.verdict import SIDELOBES
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Problem
from dtp.search.weighting.fitness import judged

_SIDELOBES_GIVEN_UP_DB = (0.5, 1.0, 2.0, 4.0, 8.0, np.inf)  # in turn, until the rest can be met
_EVALUATIONS = 1_000_000


def _with_feed(spec: Spec, feed: Feed) -> Spec:
    return replace(spec, antenna=Antenna(spec.antenna.geometry, feed, spec.antenna.rating))


def _free_feed(goal: Goal) -> Feed:
    """Return a feed whose phase codes are free if the phases vary, and else only steer."""
    feed = goal.feed
    varies = feed.phase_bits and goal.spec.weights.vary == "amplitude-phase"
    control = replace(feed.control, phase_trim_deg=180.0 if varies else 0.0)
    return Feed(feed.size, control, feed.hardware)


def phases_in_codes(goal: Goal, taper: Complexes) -> tuple[Goal, Complexes, Codes]:
    """Return a goal for amplitudes alone on the nearest phase codes; their factors; and those
    codes."""
    feed = _free_feed(goal)
    codes = feed.nearest_codes(goal.steering, np.exp(1j * np.angle(taper)))
    factors = feed.factors(goal.steering, codes)
    spec = goal.spec.replace(weights=goal.spec.weights.replace(vary="amplitude", symmetric=None))
    return Goal(spec, goal.demand).steered_by(factors), factors, codes


def in_codes(goal: Goal, on: Bools, taper: Complexes) -> tuple[Complexes, Codes]:
    """Round a taper to gain codes, refine them to meet the limits, and return the taper and the
    codes.
    """
    feed = _free_feed(goal)
    unrounded = np.ones(feed.size, complex)
    if not feed.phase_bits:  # the rig sets any phase
        unrounded = np.exp(1j * np.angle(taper))
    spec = _with_feed(goal.spec, feed)
    # With every switch held as it is, the search has only the codes to move.
    problem = Problem(
        spec, goal.demand, np.flatnonzero(~on).tolist(), None, np.flatnonzero(on).tolist()
    )
    whole = problem.goal.steered_by(unrounded)
    level_db = judged(goal, on, taper).psll_db
    limit_db = np.inf if whole.psll_limit_db is None else whole.psll_limit_db
    start = feed.nearest_codes(whole.steering, taper / unrounded)
    for given_up_db in _SIDELOBES_GIVEN_UP_DB:
        aim_db = min(level_db + given_up_db, limit_db)
        is_held = aim_db < 0 and not spec.weights.cut_only
        eased = whole.eased({SIDELOBES: aim_db if is_held else None})
        budget = WorkBudget(evaluations=_EVALUATIONS)
        found, _ = reoptimise(problem.aimed_at(eased), eased.check(on, start), budget, 0)
        if found.acceptable or aim_db == limit_db or not is_held:
            break
    return unrounded * feed.factors(whole.steering, found.codes), found.codes
