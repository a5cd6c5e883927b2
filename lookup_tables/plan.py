"""Which demand each entry of a table answers, and the order in which scans are solved."""

from collections import defaultdict

from dtp.antenna.directions import Scan
from dtp.base.errors import InputError
from dtp.model.demand import Demand, Notch
from dtp.model.spec import NotchSteps, Spec

MAX_ENTRIES = 2_000_000
MAX_BYTES = 4 << 30
_BYTES_BESIDE_THE_MASK = 62
_MOST_RUNS_A_ROW = 32  # each run waits for the one before, and a job has an overhead


def _edges(steps: NotchSteps, index: int) -> tuple[float, float]:
    centre = steps.at(index)
    half = steps.width / 2
    return round(max(centre - half, -90), 9), round(min(centre + half, 90), 9)


class EntryOrder:
    """The order of a table's entries: scan by scan, azimuth fastest.

    Each scan's first has no notch.
    """

    def __init__(self, spec: Spec) -> None:
        self._grid = grid = spec.grid
        self._az, self._el = grid.scan_axes
        self._centre = (self._el.count - 1) // 2, (self._az.count - 1) // 2
        self.scans = grid.scan_count
        rows = grid.notch_el_deg.count if grid.notch_el_deg else 1
        self.entries_a_scan = 1 + (grid.notch_az_deg.count * rows if grid.notch_az_deg else 0)
        self.entries = self.scans * self.entries_a_scan
        mask_bytes = (spec.antenna.size + 7) // 8
        feed = spec.antenna.feed
        mask_bytes += spec.antenna.size * (feed.trims + bool(feed.attenuator))
        self.bytes = self.entries * (mask_bytes + _BYTES_BESIDE_THE_MASK)
        self.bytes += (
            spec.antenna.geometry.element.table.nbytes + spec.antenna.positions.nbytes + 20_000
        )
        if self.entries > MAX_ENTRIES or self.bytes > MAX_BYTES:
            raise InputError(
                f"table: the grid has {self.entries:,} entries, about {self.bytes / 1e6:,.0f} MB; "
                f"the limits are {MAX_ENTRIES:,} entries and {MAX_BYTES >> 30} GB. Use larger steps"
            )

    @property
    def central_demand(self) -> Demand:
        az, el = ((steps.start + steps.stop) / 2 for steps in (self._az, self._el))
        return Demand(scan=Scan(az_deg=az, el_deg=el))

    def demand(self, number: int) -> Demand:
        scan_index, place = divmod(number, self.entries_a_scan)
        row, column = divmod(scan_index, self._az.count)
        scan = Scan(az_deg=self._az.at(column), el_deg=self._el.at(row))
        across, up = self._grid.notch_az_deg, self._grid.notch_el_deg
        if not place or across is None:
            return Demand(scan=scan)
        row, column = divmod(place - 1, across.count)
        notch = Notch(az_deg=_edges(across, column), el_deg=_edges(up, row) if up else None)
        return Demand(scan=scan, notches=(notch,))

    def _number(self, row: int, column: int) -> int:
        return (row * self._az.count + column) * self.entries_a_scan

    def inner_neighbours(self, number: int) -> list[int]:
        """Return the entries of the scans that are one step nearer to the grid's centre.

        There are none, or one; or three: along the row, along the column, and diagonally.
        """
        here = divmod(number // self.entries_a_scan, self._az.count)
        row, column = (k - (k > mid) + (k < mid) for k, mid in zip(here, self._centre, strict=True))
        places = dict.fromkeys([(here[0], column), (row, here[1]), (row, column)])
        return [self._number(*place) for place in places if place != here]

    def waves(self) -> list[list[list[int]]]:
        """Return the entries with no notch, in runs along a row, outwards from the centre.

        A run's inner neighbours are in earlier waves, or earlier in that run.
        """
        length = self._az.count // _MOST_RUNS_A_ROW + 1
        mid_row, mid_column = self._centre
        waves: dict[int, dict[tuple[int, bool], list[int]]] = defaultdict(lambda: defaultdict(list))
        for column in sorted(range(self._az.count), key=lambda k: abs(k - mid_column)):
            runs_out = -(-abs(column - mid_column) // length)
            for row in range(self._el.count):
                wave = waves[abs(row - mid_row) + runs_out]
                wave[row, column > mid_column].append(self._number(row, column))
        return [list(waves[number].values()) for number in sorted(waves)]
