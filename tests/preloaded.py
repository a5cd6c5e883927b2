"""What `tests.warm_start` loads once, for every command that it runs."""

import importlib

from dtp.search.warmup import warm_up

for module in (
    "dtp.commands.main",
    "dtp.service.server",
    "lookup_tables.build",
    "matplotlib.backends.backend_agg",
    "scipy.signal",
    "sim.play.simulation",
):
    importlib.import_module(module)
warm_up()
