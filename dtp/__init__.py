"""Dynamic thinning of phased arrays. The names here are the public API; each loads on first use."""

from typing import TYPE_CHECKING

from dtp.lazy import lazy_names

if TYPE_CHECKING:
    from dtp.demand import Demand, Notch, Scan
    from dtp.design import Design, measure, thin
    from dtp.errors import BrokerError, DtpError, InputError
    from dtp.formats.spec_file import load_spec
    from dtp.formats.table_file import load_table
    from dtp.goal import Verdict
    from dtp.plots import plot_design, plot_weights
    from dtp.programmer.core import Programmer
    from dtp.programmer.messages import ControlWord, Trigger
    from dtp.search.run import Run
    from dtp.spec import Spec
    from dtp.studies.compare import compare
    from dtp.table import Table
    from dtp.weights import Weights, synthesise

__all__ = [
    "BrokerError",
    "ControlWord",
    "Demand",
    "Design",
    "DtpError",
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
    "load_spec",
    "load_table",
    "measure",
    "plot_design",
    "plot_weights",
    "synthesise",
    "thin",
]

__getattr__ = lazy_names(
    __name__,
    {
        "demand": "Demand Notch Scan",
        "design": "Design measure thin",
        "errors": "BrokerError DtpError InputError",
        "formats.spec_file": "load_spec",
        "formats.table_file": "load_table",
        "goal": "Verdict",
        "plots": "plot_design plot_weights",
        "programmer.core": "Programmer",
        "programmer.messages": "ControlWord Trigger",
        "search.run": "Run",
        "spec": "Spec",
        "studies.compare": "compare",
        "table": "Table",
        "weights": "Weights synthesise",
    },
)
