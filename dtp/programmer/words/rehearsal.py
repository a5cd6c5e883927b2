"""Fill every lazy table and cache, so that the first trigger is as quick as the rest."""

import math

from dtp.base.work_budget import WorkBudget
from dtp.model.demand import Notch
from dtp.model.table import Table
from dtp.programmer.messages import Trigger, parse_trigger
from dtp.programmer.words.dcc import Dcc
from dtp.programmer.words.dtlu import Dtlu
from dtp.programmer.words.index import StoredSets
from dtp.search.warmup import ONLINE, warm_up

_REHEARSALS = 3  # Python specialises code only once it has run a few times


def rehearse(table: Table, dtlu: Dtlu) -> None:
    warm_up(table.spec.antenna, *ONLINE)
    scan = table[len(table) // 2].demand.scan
    dcc = Dcc()
    az_deg = scan.az_deg - math.copysign(40, scan.az_deg)
    notch = Notch(az_deg=(az_deg, az_deg + 0.01), depth_db=-90)
    payload = Trigger(scan=scan, notches=(notch,)).model_dump_json().encode()
    for _ in range(_REHEARSALS):
        start = dtlu.retrieve(parse_trigger(payload))
        dcc.word(dtlu.optimise(start, WorkBudget(evaluations=1)), None, 0.0).to_json()


def prepared(table: Table) -> StoredSets:
    """Return a new table's index, with all that its first trigger needs.

    Any thread may call this.
    """
    dtlu = Dtlu(table)
    rehearse(table, dtlu)
    return dtlu.stored
