"""Dynamic thinning of phased arrays. The names here are the public API; each loads on first use."""

from typing import TYPE_CHECKING

from dtp.base.lazy import lazy_names

if TYPE_CHECKING:
    from dtp.antenna.directions import Scan
    from dtp.base.errors import BrokerError, DtpError, InputError
    from dtp.bridge.service import Bridge
    from dtp.estimation.beacon.calibration import Calibration, CalibrationError
    from dtp.formats.specs.reader import load_spec
    from dtp.formats.tables.table_file import load_table
    from dtp.model.demand import Demand, Notch
    from dtp.model.design import Design
    from dtp.model.spec import Spec
    from dtp.model.table import Table
    from dtp.model.verdict import Verdict
    from dtp.model.weights import Weights
    from dtp.plots.patterns import plot_design, plot_weights
    from dtp.programmer.direct import Programmer
    from dtp.programmer.messages import ControlWord, Trigger
    from dtp.search.offline.budget import Run
    from dtp.search.offline.loading import load_design
    from dtp.search.offline.thinning import measure, thin
    from dtp.search.weighting.synthesis import synthesise
    from dtp.studies.compare import compare
    from dtp.studies.evaluator import Evaluator
    from dtp.studies.trade import trade

__version__: str
__all__ = [
    "Bridge",
    "BrokerError",
    "Calibration",
    "CalibrationError",
    "ControlWord",
    "Demand",
    "Design",
    "DtpError",
    "Evaluator",
    "InputError",
    "Notch",
    "Programmer",
    "Run",
    "Scan",
    "Spec",
    "Table",
    "Trigger",
    "Verdict",
    "Weights",
    "compare",
    "load_design",
    "load_spec",
    "load_table",
    "measure",
    "plot_design",
    "plot_weights",
    "synthesise",
    "thin",
    "trade",
]

__getattr__ = lazy_names(
    __name__,
    {
        "antenna.directions": "Scan",
        "base.errors": "BrokerError DtpError InputError",
        "bridge.service": "Bridge",
        "estimation.beacon.calibration": "Calibration CalibrationError",
        "formats.specs.reader": "load_spec",
        "formats.tables.table_file": "load_table",
        "model.demand": "Demand Notch",
        "model.design": "Design",
        "model.verdict": "Verdict",
        "model.spec": "Spec",
        "model.table": "Table",
        "model.weights": "Weights",
        "plots.patterns": "plot_design plot_weights",
        "programmer.direct": "Programmer",
        "programmer.messages": "ControlWord Trigger",
        "search.offline.budget": "Run",
        "search.offline.thinning": "measure thin",
        "search.weighting.synthesis": "synthesise",
        "studies.compare": "compare",
        "search.offline.loading": "load_design",
        "studies.evaluator": "Evaluator",
        "studies.trade": "trade",
    },
)


def __dir__() -> list[str]:
    return list(__all__)
