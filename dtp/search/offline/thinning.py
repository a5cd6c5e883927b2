"""Thin one array for one demand, or measure a set from elsewhere."""

from collections.abc import Collection

from numpy.typing import ArrayLike

from dtp.base.validation import check_seed, checked
from dtp.model.demand import Demand
from dtp.model.design import Design, Progress, checked_set
from dtp.model.goal import Goal, Verdict
from dtp.model.spec import Spec
from dtp.search.offline.budget import Budget, Method, Run
from dtp.search.offline.methods import resolve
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
) -> Design:
    """Find the lowest sidelobes that meet a demand (by default, the spec's).

    Without `seconds`, the same seed gives the same design.

    >>> from dtp import load_spec
    >>> spec = load_spec({"array": {"shape": [40]}, "thinning": {"active": 32}})
    >>> thin(spec, target_db=-18).psll_db < -18
    True
    """
    name, method = resolve(algorithm)
    check_seed(seed)
    stops = {"seconds": seconds, "evaluations": evaluations, "target_db": target_db}
    budget = checked(Budget, stops | {"stop_when_acceptable": stop_when_acceptable})
    problem = Problem(spec, demand or spec.demand)
    warm_up()
    with one_blas_thread():
        run = Run(problem, budget, seed)
        method(run)
    elapsed, found = run.seconds, run.outcome()
    history = (*run.history, Progress(run.evaluations, elapsed, found.objective_db))
    return Design(
        problem.goal,
        found.verdict,
        found.objective_db,
        name,
        seed,
        elapsed,
        run.evaluations,
        history,
    )


def measure(
    spec: Spec, on: ArrayLike, demand: Demand | None = None, failed: Collection[int] = ()
) -> Verdict:
    """Measure any set against a demand (by default, the spec's), as the programmer would."""
    warm_up()
    return Goal(spec, demand or spec.demand, failed).check(checked_set(spec, on))
