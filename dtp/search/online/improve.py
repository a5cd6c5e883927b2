"""The one loop of the online searches: walk on sampled directions, then verify in full."""

from collections.abc import Callable

from dtp.base.work_budget import WorkBudget
from dtp.model.verdict import Verdict
from dtp.search import pace

Attempt = Callable[[Verdict], Verdict | None]
"""Takes the latest verdict, whose peaks it adds to its samples, and walks. It returns the verdict
on the set that it finds, or None if it has no more to try."""


def improve(start: Verdict, attempt: Attempt, stage: pace.Stage, budget: WorkBudget) -> Verdict:
    """Return the first acceptable set that the attempts find; or else the best, which may be
    `start`.

    No attempt is begun that would end after the deadline.
    """
    best = latest = start
    while pace.has_time_for(stage, latest, budget) and (found := attempt(latest)):
        if found.acceptable:
            return found
        if found.rank < best.rank or (best.is_partial and latest is start):
            best = found
        latest = found
    return best
