"""The one way to solve a dwell: retrieve a set, optimise it if need be, and null the jammers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from dtp.base.work_budget import WorkBudget
from dtp.estimation.jammers.forecast import Forecast
from dtp.estimation.model import Observation
from dtp.programmer.messages import Trigger
from dtp.programmer.words import dcc
from dtp.programmer.words.dtlu import Dtlu, Selection
from dtp.search.online.null_search import repaired
from dtp.search.online.tracked import tracked_set


class Stage(NamedTuple):
    kind: Literal["lookup", "search", "null"]
    work: Callable[[WorkBudget], Selection]


class Jammers(NamedTuple):
    """The forecast of the jammers, at a time on the rig's clock."""

    forecast: Forecast
    time_s: float


class Dwell(NamedTuple):
    """The stages that answer one dwell.

    The controller runs each as a job, and a schedule runs them in turn.
    """

    dtlu: Dtlu
    trigger: Trigger
    jammers: Callable[[], Jammers] | None
    """Gives the jammers, if they are to be nulled. It is called as late as can be."""
    search_seed: int
    null_seed: list[int]

    def stage_after(self, selection: Selection | None) -> Stage | None:
        """Return the next stage, or None once the selection is the answer."""
        if selection is None:
            # What probes showed holds best near the set in force, so only tracking starts afresh.
            forecast = self.jammers().forecast if self.jammers and self.trigger.track else None
            will_move = bool(forecast and (forecast.belief.tracks or forecast.wants_variety))
            return Stage(
                "lookup", lambda own: self.dtlu.retrieve(self.trigger, own.deadline, will_move)
            )
        if not selection.settled:
            return Stage("search", partial(self.dtlu.optimise, selection, seed=self.search_seed))
        if self.jammers and not selection.more:
            self.dtlu.remember(selection)
            return Stage(
                "null", partial(self._nulled, selection._replace(evaluations=0), self.jammers())
            )
        return None

    def _nulled(self, start: Selection, jammers: Jammers, budget: WorkBudget) -> Selection:
        verdict = start.verdict
        if not self.trigger.track and len(in_force := self.dtlu.stored.in_force):
            on = start.problem.genes.switchable(in_force)
            near = start.problem.goal.check(on, verdict.codes)
            verdict = repaired(start.problem, near, budget, self.search_seed).verdict or verdict
        found = tracked_set(
            start.problem,
            verdict,
            jammers.forecast,
            jammers.time_s,
            start.frequency_ratio,
            self.null_seed,
            budget,
            is_tracked=self.trigger.track is not None,
        )
        return dcc.nulled(start, found)

    def solved(self, budget: WorkBudget) -> Selection:
        selection = None
        evaluations = 0
        while stage := self.stage_after(selection):
            selection = stage.work(budget)
            evaluations += selection.evaluations
        assert selection
        return selection._replace(evaluations=evaluations)


def observation(trigger: Trigger, selection: Selection, time_s: float) -> Observation:
    """Return the observation that a word's reading will complete. Its power is still to come."""
    excitation = selection.verdict.excitation
    return Observation(
        time_s,
        math.nan,
        np.asarray(excitation.weights, np.complex64),
        excitation.noise_power,
        selection.frequency_ratio,
        selection.problem.goal.scan_uv,
        trigger.track.given_noise_db if trigger.track else None,
    )
