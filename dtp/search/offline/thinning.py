"""Thin one array for one demand, or measure a set from elsewhere."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dtp.base.arrays import Bools
from dtp.base.validation import check_kind, check_seed, checked
from dtp.model import proofs
from dtp.model.demand import Demand
from dtp.model.design import Design, Progress, checked_set
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.spec import Spec
from dtp.model.verdict import SIDELOBES, Verdict
from dtp.search.offline.budget import Budget, Method, Run
from dtp.search.offline.methods import resolve
from dtp.search.offline.methods.auto import MOST_GENES_TO_BREED, Auto
from dtp.search.offline.methods.ift import Ift
from dtp.search.problem import Problem
from dtp.search.warmup import one_blas_thread, warm_up


def thin(
    spec: Spec,
    demand: Demand | None = None,
    *,
    algorithm: str | Method = "auto",
    seconds: float | None = None,
    evaluations: int | None = None,
    target_db: float | None = None,
    stop_when_acceptable: bool = False,
    seed: int = 0,
    bound: bool = False,
) -> Design:
    """Find the lowest sidelobes that meet a demand (by default, the spec's).

    Without `seconds`, the same seed gives the same design. With `bound`, it also has `bound_db`.

    >>> from dtp import load_spec
    >>> spec = load_spec({"array": {"shape": [40]}, "thinning": {"active": 32}})
    >>> thin(spec, target_db=-18).psll_db < -18
    True
    """
    name, method = resolve(algorithm)
    check_seed(seed)
    stops = {"seconds": seconds, "evaluations": evaluations, "target_db": target_db}
    budget = checked(Budget, stops | {"stop_when_acceptable": stop_when_acceptable})
    demand = _demand_for(spec, demand)
    genes = Genes(spec, spec.thinning.symmetry)
    warm_up(spec.antenna, *_kernels_for(method, genes))
    whole = Problem(spec, demand, genes=genes)
    with one_blas_thread():
        run = Run(_within_reach(whole), budget, seed)
        method(run)
    elapsed, found = run.seconds, run.outcome()
    if run.problem is not whole:
        found = whole.assess(found.bits)
    history = (*run.history, Progress(run.evaluations, elapsed, found.objective_db))
    design = Design(
        whole.goal,
        found.verdict,
        found.objective_db,
        name,
        seed,
        elapsed,
        run.evaluations,
        history,
    )
    if not bound:
        return design
    from dtp.search.weighting.bound import lower_bound  # the solver is slow to import

    warm_up(spec.antenna, "sidelobes")
    bound_db, bound_lobes = lower_bound(run.problem.goal, found.verdict)
    return replace(design, bound_db=bound_db, bound_lobes=bound_lobes)


def as_design(spec: Spec, on: Bools, demand: Demand | None) -> Design:
    """A set from elsewhere, with all the figures of one that `thin` found."""
    verdict, problem = measure(spec, on, demand), Problem(spec, _demand_for(spec, demand))
    return Design(problem.goal, verdict, problem.objective_db(verdict), "given", 0, 0.0, 0, ())


def _kernels_for(method: Method, genes: Genes) -> list[str]:
    if not isinstance(method, Auto):
        return ["population", "relaxation"] if isinstance(method, Ift) else ["population"]
    return [
        "tabu",
        *["relaxation"] * (genes.count > MOST_GENES_TO_BREED),
        *["peaks"] * (genes.antenna.variance > 0),
    ]


def _within_reach(problem: Problem) -> Problem:
    """Without the notches that are proven impossible, which would draw the search off the rest."""
    goal = problem.goal
    if not goal.bounds:
        return problem
    found = proofs.find(goal, goal.check(np.ones(goal.antenna.size, bool)))
    eased = proofs.within_reach(goal, [proof for proof in found if proof.limit != SIDELOBES])
    return problem if eased is None or eased is goal else problem.towards(eased)


def _demand_for(spec: Spec, demand: Demand | None) -> Demand:
    check_kind("spec", spec, Spec)
    return spec.demand if demand is None else checked(Demand, demand, "demand")


def measure(
    spec: Spec,
    on: ArrayLike,
    demand: Demand | None = None,
    failed: Collection[int] = (),
    *,
    stuck_on: Collection[int] = (),
) -> Verdict:
    """Measure any set against a demand (by default, the spec's), as the programmer would."""
    demand, antenna = _demand_for(spec, demand), spec.antenna
    failed, stuck_on = (
        antenna.check_elements("failed", failed),
        antenna.check_elements("stuck_on", stuck_on),
    )
    warm_up(antenna)
    return Goal(spec, demand, failed, stuck_on).check(checked_set(spec, on))
