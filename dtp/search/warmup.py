"""Get the process ready, so that no timed search or first trigger pays for compiling."""

import logging
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
from numba.core import event
from threadpoolctl import ThreadpoolController

from dtp.antenna import geometry
from dtp.antenna.antenna import Antenna
from dtp.antenna.kernels.sectors import beam_at
from dtp.model.demand import Demand, Notch
from dtp.model.spec import Accept, Spec
from dtp.search.kernels.shortlist import KEY_SIZE, Index, Store, demand_key, shortlist
from dtp.search.offline.evaluator import Evaluator
from dtp.search.offline.relaxation import Relaxation
from dtp.search.online.allowance import Allowance
from dtp.search.online.reoptimise import mend
from dtp.search.problem import Problem

log = logging.getLogger(__name__)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: Any) -> None:
        if not self.announced:
            self.announced = True
            log.info("Compiling the inner loops. This happens once, and takes about a minute.")

    def on_end(self, _: Any) -> None:
        """The listener's interface asks for this; the next message shows that it is over."""


@cache
def warm_up() -> None:
    """Compile every kernel, or load it from the disk cache, by solving two tiny problems."""
    # Freeing one large block makes glibc keep later ones, which saves a page fault per 4 kB.
    np.empty(30 << 20, np.uint8)
    with event.install_listener("numba:compile", _Announcer()):
        ring = geometry.rings([1.0, 0.6], [11, 5])
        for positions in (geometry.lattice((16,)), ring):
            spec = Spec(Antenna(positions), accept=Accept(psll_db=-5))
            problem = Problem(spec, Demand(notches=(Notch(az_deg=(50, 60)),)))
            filled = problem.goal.check(np.ones(16, bool))
            filled.pattern.null_width_deg()
            filled.pattern.directivity_dbi()
            filled.pattern.level_db(0.0)
            filled.pattern.sector_db(problem.goal.notches[0].sector)
            beam_at((0.0, 0.0), 1.0)
            mend(problem, filled, Allowance(evaluations=1), 0)
        index = Index(np.zeros((1, KEY_SIZE)), np.zeros(1, np.int64))
        store = Store(np.packbits(filled.on)[None], index, index, index, 1.0, False, (1.0, 1.0))
        shortlist(
            store, problem.goal.sources, (0.0, 0.0), problem.goal.sectors, filled.on, filled.on
        )
        demand_key((0.0, 0.0), problem.goal.sectors, 1.0, False)
        Evaluator(problem).costs(filled.on[None])
        Relaxation(problem).anneal(1.2, np.random.default_rng(0), float)
    _controller()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """dtp shares out the cores itself; BLAS threads on small matrices only fight over them."""
    return _controller().limit(limits=1, user_api="blas")
