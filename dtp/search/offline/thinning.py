"""Thin one array for one demand, or measure a set from elsewhere."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dtp.antenna.feed import STEERED, Codes
from dtp.base.arrays import Bools, Complexes
from dtp.base.blas import one_blas_thread
from dtp.base.errors import InputError, Interrupted
from dtp.base.validation import check_kind, check_seed, checked, shorten
from dtp.base.work_budget import WorkBudget
from dtp.model import proofs
from dtp.model.demand import Demand
from dtp.model.design import GIVEN, Design, Progress, by_element, checked_set
from dtp.model.genes import Genes
from dtp.model.goal import Goal
from dtp.model.spec import Spec
from dtp.model.verdict import SIDELOBES, Verdict
from dtp.search.offline.budget import Budget, Method, Run
from dtp.search.offline.methods import resolve
from dtp.search.offline.methods.auto import MOST_GENES_TO_BREED, Auto
from dtp.search.offline.methods.ift import Ift
from dtp.search.offline.tightening import keep_the_sites
from dtp.search.online.reoptimise import reoptimise
from dtp.search.problem import Objective, Problem
from dtp.search.warmup import warm_up

_DEEPENING_STEPS = 3000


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
    objective: Objective | None = None,
) -> Design:
    """Find the set of elements with the lowest sidelobes that meets a demand.

    `spec` is the array with its limits, and `demand` is by default the spec's. `algorithm` is a
    method's name, its settings, or a function of a `Run`. `objective` is a function of a `Verdict`,
    to minimise among the acceptable sets in place of the spec's objective.

    The search stops after `seconds` or `evaluations`, once its objective is at `target_db`, or with
    `stop_when_acceptable` at the first acceptable set. Without `seconds`, the same `seed` gives the
    same design. With `bound`, the design also has `bound_db`. On Ctrl-C it raises a
    `KeyboardInterrupt` whose `result` is the best design so far.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> dtp.thin(spec, target_db=-18).psll_db < -18
    True
    >>> dtp.thin(spec, objective=lambda verdict: verdict.hpbw_deg, evaluations=2000).acceptable
    True
    """
    name, method = resolve(algorithm)
    check_seed(seed)
    stops = {"seconds": seconds, "evaluations": evaluations, "target_db": target_db}
    budget = checked(Budget, stops | {"stop_when_acceptable": stop_when_acceptable})
    demand = demand_for(spec, demand)
    if objective is not None and not callable(objective):
        raise InputError(
            f"objective: should be a function of a verdict, not {shorten(objective)}; "
            "name a built-in one in the spec's thinning.objective"
        )
    genes = Genes(spec, spec.thinning.symmetry)
    warm_up(spec.antenna, *kernels_for(method, genes))
    whole = Problem(spec, demand, genes=genes, own_objective=objective)
    proven = _proven_impossible(whole.goal)

    def design_from(run: Run) -> Design:
        elapsed_s = run.seconds
        found = run.outcome()
        if run.problem is not whole:
            found = whole.assess(found.bits, found.verdict.codes)
        last = Progress(run.evaluations, elapsed_s, found.objective_db, found.verdict.acceptable)
        figures = found.objective_db, name, seed, elapsed_s, run.evaluations
        own_name = getattr(objective, "__name__", "own") if objective else None
        convergence = (*run.history, last)
        return Design(whole.goal, found.verdict, *figures, convergence, objective=own_name)

    with one_blas_thread():
        rest = whole.goal.within_reach(proven, substitutes=False) or whole.goal
        run = Run(whole if rest is whole.goal else whole.aimed_at(rest), budget, seed)
        try:
            method(run)
            if not whole.goal.is_hopeless(proven):
                keep_the_sites(run)
            _deepen_impossible_notches(run, whole, proven)
            design = design_from(run)
            return with_bound(design, run.problem.goal) if bound else design
        except KeyboardInterrupt:
            if run.best is None:
                raise
            raise Interrupted(replace(design_from(run), interrupted=True)) from None


def with_bound(design: Design, goal: Goal) -> Design:
    from dtp.search.weighting.bound import lower_bound  # the solver is slow to import

    warm_up(goal.antenna, "sidelobes")
    bound_db, bound_lobes = lower_bound(goal, design.verdict)
    return replace(design, bound_db=bound_db, bound_lobes=bound_lobes)


def as_design(
    spec: Spec,
    on: Bools,
    demand: Demand | None,
    codes: Codes = STEERED,
    taper: Complexes | None = None,
) -> Design:
    """Return a set from elsewhere, with all the figures of one that `thin` found."""
    warm_up(spec.antenna)
    problem = Problem(spec, demand_for(spec, demand), genes=Genes(spec, "none"))
    verdict = problem.goal.check(on, codes, taper)
    return Design(problem.goal, verdict, problem.objective_db(verdict), GIVEN, 0, 0.0, 0, ())


def kernels_for(method: Method, genes: Genes) -> list[str]:
    """Return the parts of `warm_up` that a method needs."""
    if not isinstance(method, Auto):
        return ["population", "relaxation"] if isinstance(method, Ift) else ["population"]
    return [
        "tabu",
        *["relaxation"] * (genes.count > MOST_GENES_TO_BREED),
        "peaks",
    ]


def _proven_impossible(goal: Goal) -> list[proofs.Proof]:
    """Return the limits that would only draw the search off the rest.

    Sidelobes are minimised anyway.
    """
    if not (goal.bounds or goal.failed or goal.stuck_on or goal.most_losses_db or goal.supply):
        return []
    found = proofs.find(goal, goal.check(np.ones(goal.antenna.size, bool)))
    return [proof for proof in found if proof.limit != SIDELOBES]


def _deepen_impossible_notches(run: Run, whole: Problem, proven: list[proofs.Proof]) -> None:
    """Deepen a notch that is below the errors' floor as far as the rest of the demand allows."""
    if any(proof.instead_db for proof in proven):
        budget = WorkBudget(evaluations=_DEEPENING_STEPS * run.genes)
        verdict, _ = reoptimise(whole, whole.goal.recheck(run.outcome().verdict), budget, 0, proven)
        deeper = run.problem.assess(whole.genes.contract(verdict.on), verdict.codes)
        if deeper.verdict.acceptable:
            run.best = deeper


def demand_for(spec: Spec, demand: Demand | None) -> Demand:
    check_kind("spec", spec, Spec)
    return spec.demand if demand is None else checked(Demand, demand, "demand")


def measure(
    spec: Spec,
    on: ArrayLike,
    demand: Demand | None = None,
    failed: Collection[int] = (),
    *,
    stuck_on: Collection[int] = (),
    taper: ArrayLike | None = None,
) -> Verdict:
    """Measure any set of the `spec`'s array, exactly as the programmer would.

    `on` has a 0 or a 1 for each element, in the shape (N,) or (ny, nx). It may hold real or complex
    weights instead, or a `taper` of that shape may weight the elements that are on; the steering is
    added to those. `demand` is by default the spec's. `failed` and `stuck_on` list the elements
    that must be off and on.

    >>> spec = dtp.load_spec({"array": {"shape": [40]}})
    >>> round(dtp.measure(spec, np.ones(40)).psll_db, 1)
    -13.2
    >>> round(dtp.measure(spec, np.hamming(40)).psll_db)
    -42
    """
    demand = demand_for(spec, demand)
    antenna = spec.antenna
    failed = antenna.geometry.check_elements("failed", failed)
    stuck_on = antenna.geometry.check_elements("stuck_on", stuck_on)
    warm_up(antenna)
    goal = Goal(spec, demand, failed, stuck_on)
    given = by_element(spec, on)
    if taper is None and (given is None or given.dtype == bool or np.isin(given, (0, 1)).all()):
        return goal.check(checked_set(spec, on))
    weights = given if taper is None else by_element(spec, taper)
    if weights is None or not np.isfinite(weights).all() or not weights.any():
        raise InputError(f"a taper should be {antenna.size} finite weights, not all 0")
    is_on = weights != 0 if taper is None else checked_set(spec, on)
    return goal.check(is_on, taper=weights.astype(complex) / np.abs(weights).max())
