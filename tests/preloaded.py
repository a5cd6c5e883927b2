"""What `tests.warm_start` loads once, for every command that it runs."""

import gc
import importlib

from dtp.search.warmup import warm_up

for module in (
    "dtp.commands.main",
    "dtp.service.server",
    "lookup_tables.build",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
    "rich.progress",
    "scipy.signal",
    "sim.play.simulation",
    "sim.views.monitor",
):
    importlib.import_module(module)
warm_up()
gc.freeze()  # or each fork's first collection would copy the whole heap
