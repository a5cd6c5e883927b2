"""The published cases, each with its paper's settings, number of runs and figures."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dtp.formats.specs.reader import load_spec
from dtp.model.spec import Spec
from dtp.search.methods import De, Ide, Sga, Tsga
from dtp.studies import experiments
from dtp.studies.experiments import BacGain, FftGain, Minimising, Scanned, Weighting
from dtp.studies.trials import Outcome, ThinningTrial

JAIN, BDE, OGA, LIU, LI = (
    "Jain & Mani 2012", "Zhang et al. 2010", "Zhang et al. 2012", "Liu & Wu 2014", "Li et al."
)  # fmt: skip


@dataclass(frozen=True)
class Row:
    label: str
    method: str
    run: Callable[[int], Outcome]
    runs: int
    published: float | None = None
    statistic: str = "mean"
    """Which of our figures the published one stands beside: best or mean."""
    tolerance: float = 0.5
    unit: str = "dB"
    """The unit: dB, "" for a function's value, or "×" for a gain in speed, where higher is better.
    """
    with_auto: bool = True


@dataclass(frozen=True)
class Case:
    paper: str
    title: str
    rows: Callable[[], list[Row]]


def _spec(shape: list[int], az_deg: float = 0, el_deg: float = 0, **thinning: Any) -> Spec:
    demand = {"scan": {"az_deg": az_deg, "el_deg": el_deg}}
    return load_spec({"array": {"shape": shape}, "thinning": thinning, "demand": demand})


def _quadrant(**thinning: Any) -> Spec:
    return _spec([20, 10], symmetry="quadrant", max_beam_growth=1.5, **thinning)


def _row(label: str, spec: Spec, method: str, runs: int, *published: Any) -> Row:
    return Row(label, method, ThinningTrial(spec, method), runs, *published)


def _sga_line() -> list[Row]:
    line = _spec([100], symmetry="mirror")
    region = _spec([100], symmetry="mirror", sidelobe_region={"az_deg": [-30, 30]})
    early = ThinningTrial(line, Sga(population=10), evaluations=200)
    return [
        Row("200 evaluations", "sga", early, 100, -20),
        _row("300 generations", line, "sga", 20, -20),
        _row("within ±30°", region, "sga", 20, -21, "best"),
        *(_row(f"scan {az}°", _spec([100], az, symmetry="mirror"), "sga", 20) for az in (30, 45)),
    ]


def _sga_plane() -> list[Row]:
    spec = _quadrant(objective="planes-max", keep_aperture=True)
    return [_row("worse cut", spec, "sga", 20, -20, "best")]


def _zoning() -> list[Row]:
    """Return the cases that compare zonings.

    The zones of each row hold about as many elements in all, so only their spread differs.
    """

    def row(label: str, size: list[int], symmetry: str, **zones: Any) -> Row:
        run = ThinningTrial(_spec(size, symmetry=symmetry, zones=zones), Tsga(generations=30))
        return Row(label, "tsga", run, 20, with_auto=False)

    fills = ([0.77], [1, 0.54], [1, 0.85, 0.46])
    planar = {"rings": [1, 0.9, 0.42], "rectangles": [1, 0.85, 0.42], "strips": [0.9, 0.7, 0.3]}
    return [
        *(row(f"line 200, zones: {len(each)}", [200], "mirror", fills=each) for each in fills),
        row("20×20, zones: 1", [20, 20], "quadrant", fills=[0.63]),
        *(row(f"20×20, {s}", [20, 20], "quadrant", shape=s, fills=f) for s, f in planar.items()),
    ]


def _bac() -> list[Row]:
    rows = [
        Row(f"TF {tf}, stored sum", "bac", BacGain(tf, False), 3, (1 - tf) / tf, unit="×")
        for tf in (0.1, 0.2, 0.4)
    ]
    return [*rows, Row("TF 0.2, fresh sum", "bac", BacGain(0.2, True), 3, unit="×")]


def _scanned() -> list[Row]:
    rows = []
    for az, el in ((0, 0), (30, 0), (0, 30), (30, 30)):
        spec = _spec([64, 64], az, el, symmetry="quadrant", active=2784)
        rows.append(Row(f"az {az}°, el {el}°", "tsga", Scanned(spec, Tsga()), 1))
    return rows


def _bde_squares() -> list[Row]:
    small = _spec([6, 6])
    large = _spec([10, 10])
    return [
        _row("6×6", small, "bde", 20, -16.64),
        _row("6×6", small, "binary-de", 20, -16.28),
        _row("10×10", large, "bde", 20, -19.24),
        _row("10×10", large, "binary-de", 20, -17.81),
    ]


def _bde_plane() -> list[Row]:
    cuts = _quadrant(active=108, objective="planes-sum", keep_aperture=True)
    return [
        _row("sum of cuts", cuts, "bde", 20, -51.18, "best", 1.5),
        _row("all planes", _quadrant(active=108), "bde", 20, -20.49, "best"),
    ]


def _fft() -> list[Row]:
    gains = {6: 476, 10: 1246}
    return [Row(f"{n}×{n}", "fft", FftGain(n), 3, gain, unit="×") for n, gain in gains.items()]


def _oga() -> list[Row]:
    cuts = _quadrant(active=108, objective="planes-sum", keep_aperture=True)
    worse = _quadrant(objective="planes-max", keep_aperture=True)
    return [
        _row("108 on, sum of cuts", cuts, "oga", 20, -51.18, "best", 1.5),
        _row("100 on, all planes", _quadrant(active=100), "oga", 20, -19.44, "best"),
        _row("any fill, worse cut", worse, "oga", 20, -26.59, "best"),
    ]


def _weeds() -> list[Row]:
    line = _spec([100], symmetry="mirror")
    cuts = _quadrant(objective="planes-sum", keep_aperture=True)
    return [
        _row("line 100", line, "ibiwo", 100, -22.04),
        _row("line 100", line, "biwo", 100, -21.31),
        _row("20×10, sum of cuts", cuts, "ibiwo", 100, -54.9, "best", 1.5),
        _row("20×10, sum of cuts", cuts, "biwo", 100),
    ]


def _by_auto(label: str, spec: Spec, published: float) -> Row:
    """Return a row by `auto`, for a figure whose own method dtp does not have."""
    return Row(
        label, "auto", ThinningTrial(spec, "auto", 5.0), 3, published, "best", with_auto=False
    )


def _haupt() -> list[Row]:
    """Return Haupt's cases.

    -22.14 is his printed set, measured again, and 1.147 is that set's growth of the beam.
    """
    line = _spec([200], symmetry="mirror", active=154, max_beam_growth=1.147)
    cuts = _quadrant(active=108, objective="planes-sum", keep_aperture=True)
    return [
        _by_auto("line 200: his set, measured again", line, -22.14),
        _by_auto("20×10, 108 on, sum of cuts", cuts, -39.83),
    ]


def _ant_colony() -> list[Row]:
    spec = _quadrant(active=136, objective="planes-max", keep_aperture=True)
    return [_by_auto("136 on, worse cut", spec, -25.67)]


def _functions() -> list[Row]:
    table = (
        (experiments.sphere, 100, 4.8261e-12, 1.8615e-16),
        (experiments.rosenbrock, 6, 4.3833, 2.4739),
        (experiments.ackley, 40, 0.6971, 0.3955),
        (experiments.griewank, 200, 0.2453, 0.0238),
        (experiments.rastrigin, 20, 18.0250, 1.9324),
    )
    return [
        Row(
            function.__name__,
            name,
            Minimising(function, reach, kind(crossover_rate=0.6)),
            20,
            value,
            "best",
            0,
            "",
        )
        for function, reach, *values in table
        for (name, kind), value in zip((("de", De), ("ide", Ide)), values, strict=True)
    ]


def _weighted_line() -> list[Row]:
    spec = load_spec(
        {
            "array": {"shape": [32]},
            "accept": {"psll_db": -20, "notch_db": -40},
            "demand": {"notches": [{"az_deg": [45, 50]}]},
            "weights": {"main_beam_deg": 10},
        }
    )
    return [
        Row(label, name, Weighting(spec, kind(), label == "null"), 20, level_db)
        for label, level_db in (("sidelobes", -20), ("null", -40))
        for name, kind in (("de", De), ("ide", Ide))
    ]


def _ring() -> list[Row]:
    def row(az_deg: float, published: float | None) -> Row:
        array = {"rings": [{"radius": 184, "count": 10}], "unit": "mm", "frequency_hz": 1.575e9}
        document = {
            "array": array | {"element": {"patch": {}, "rotation_deg": "radial"}},
            "demand": {"scan": {"az_deg": az_deg}},
            "weights": {"vary": "amplitude-phase", "cut_only": True, "main_beam_deg": 60}
            | {"alpha": 1, "beta": 0},
        }
        run = Weighting(load_spec(document), Ide(crossover_rate=0.9))
        return Row(f"scan {az_deg}°", "ide", run, 20, published, "best")

    return [row(0, -22.9), row(-30, None)]


CASES = {
    "sga-line": Case(JAIN, "mirrored line of 100", _sga_line),
    "sga-plane": Case(JAIN, "20×10, both principal cuts", _sga_plane),
    "zoning": Case(JAIN, "zoning, after 30 generations", _zoning),
    "bac": Case(JAIN, "BAC against summing the elements that are on", _bac),
    "scan-64x64": Case(JAIN, "64×64 with 2784 on, scanned", _scanned),
    "bde-squares": Case(BDE, "6×6 and 10×10, all planes", _bde_squares),
    "bde-plane": Case(BDE, "20×10, quadrant, 108 on", _bde_plane),
    "fft": Case(BDE, "the FFT against direct summation", _fft),
    "oga": Case(OGA, "20×10, quadrant", _oga),
    "weeds": Case(LIU, "mirrored line of 100, and 20×10", _weeds),
    "haupt": Case("Haupt 1994", "line of 200 at his beamwidth, and 20×10", _haupt),
    "ant-colony": Case("An ant colony, 2006, in Zhang et al. 2012", "20×10", _ant_colony),
    "functions": Case(LI, "five test functions of 20 variables", _functions),
    "weights-line": Case(LI, "line of 32 with a broad null", _weighted_line),
    "weights-ring": Case(LI, "ring of 10 patches, azimuth cut", _ring),
}
