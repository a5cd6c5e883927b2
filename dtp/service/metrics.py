"""`/metrics` for Prometheus, and `/health`, on loopback."""

import logging
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager
from importlib.metadata import version
from typing import Protocol

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.process_collector import ProcessCollector
from prometheus_client.registry import Collector

from dtp.base.errors import InputError

log = logging.getLogger(__name__)
_BUCKETS_S = (2.5e-4, 5e-4, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 5)


class Observed(Protocol):
    """A service, as it is seen from outside."""

    on_latency: Callable[[str, float], None]
    """A callback, which gets a latency's name and its seconds."""

    def problems(self) -> list[str]:
        """Return why the service cannot do its job now."""

    def counters(self) -> Mapping[str, float]: ...

    def gauges(self) -> Mapping[str, float]: ...

    def labels(self) -> Mapping[str, str]: ...


class _Figures(Collector):
    def __init__(self, service: Observed, prefix: str) -> None:
        self._service = service
        self._prefix = prefix

    def collect(self) -> Iterator[Metric]:
        service, prefix = self._service, self._prefix
        for name, count in service.counters().items():
            yield CounterMetricFamily(f"{prefix}_{name}", f"The counter {name}.", count)
        for name, value in {**service.gauges(), "healthy": not service.problems()}.items():
            yield GaugeMetricFamily(f"{prefix}_{name}", f"The present value of {name}.", value)
        labels = {"version": version("dtp"), **service.labels()}
        yield InfoMetricFamily(prefix, "What is in service.", labels)


@asynccontextmanager
async def serving_metrics(
    service: Observed, port: int, prefix: str, latencies: Mapping[str, str]
) -> AsyncIterator[None]:
    """Serve `/metrics` and `/health` within the block.

    `latencies` has each histogram's name and meaning.
    """
    registry = CollectorRegistry()
    registry.register(_Figures(service, prefix))
    ProcessCollector(registry=registry)
    histograms = {
        name: Histogram(f"{prefix}_{name}_seconds", meaning, registry=registry, buckets=_BUCKETS_S)
        for name, meaning in latencies.items()
    }
    service.on_latency = lambda name, seconds: histograms[name].observe(seconds)

    async def metrics(_: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(registry), headers=headers)

    async def health(_: web.Request) -> web.Response:
        problems = service.problems()
        body = {"healthy": not problems, "problems": problems}
        return web.json_response(body, status=503 if problems else 200)

    app = web.Application()
    app.add_routes([web.get("/metrics", metrics), web.get("/health", health)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, "127.0.0.1", port).start()
        except OSError as error:
            raise InputError(f"--http-port: cannot listen on {port}: {error.strerror}") from None
        log.info("Serving /metrics and /health at http://127.0.0.1:%d.", runner.addresses[0][1])
        yield
    finally:
        await runner.cleanup()
