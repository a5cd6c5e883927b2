"""The live page: a read-only view of a broker's traffic."""

import ipaddress
import re
import secrets
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any

from aiohttp import web

from dtp.antenna.hardware import Calibration
from dtp.base.errors import InputError
from dtp.model.spec import Spec
from dtp.model.table import Table
from dtp.programmer.messages import SOURCES, Applied, ControlWord, Event, Status, Topics, parse
from dtp.search.warmup import warm_up
from dtp.service.broker import Broker
from dtp.service.link import Link
from dtp.service.rivals import HEARTBEAT_SECONDS
from sim.outcome.analysis import depths
from sim.rig.manifold import Imperfections, Manifold
from sim.views import frames
from sim.views.charts import bearing_charts, bearing_lines

_WORDS_KEPT = 600
_MISSED_HEARTBEATS = 3.5
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    "connect-src 'self'; img-src data:"
)


def is_own_name(name: str, allowed: Collection[str]) -> bool:
    """Another site can make its own name resolve to this machine, but it cannot own an address."""
    with suppress(ValueError):
        return bool(ipaddress.ip_address(name))
    return name.lower() in {"localhost", *(each.lower() for each in allowed)}


def _as_known(spec: Spec) -> Manifold:
    perfect = Imperfections(amplitude_error_db=0, phase_error_deg=0)
    return Manifold(spec.antenna, perfect, frequency_hz=spec.origin.frequency_hz)


class Monitor:
    """It subscribes and never publishes. Pictures are worked out only when a page asks."""

    def __init__(self, table: Table, broker: Broker, prefix: str = "dtp") -> None:
        warm_up(table.spec.antenna)
        self._topics = Topics.under(prefix)
        self._ideal = _as_known(table.spec)
        topics = self._topics
        self._spec = table.spec
        self._link = Link(
            broker,
            [topics.status, topics.control, topics.manifold, topics.event, topics.calibration],
            self._on_message,
            self._forget_the_status,
            optional=[topics.calibration],
        )
        self._name = f"Live: {prefix} at {broker}"
        self._started = time.monotonic()
        self._run = secrets.token_hex(4)
        self._words: deque[tuple[float, ControlWord]] = deque(maxlen=_WORDS_KEPT)
        self._status: Status | None = None
        self._status_at = 0.0
        self._applied: Applied | None = None
        self._note = ""
        self._picture: tuple[str, dict[str, Any]] = "", {}

    def _now_s(self) -> float:
        return time.monotonic() - self._started

    def _on_message(self, topic: str, payload: bytes, _retained: bool) -> None:
        try:
            if topic == self._topics.control:
                self._on_word(parse(ControlWord, payload))
            elif topic == self._topics.status:
                self._status, self._status_at = parse(Status, payload), self._now_s()
            elif topic == self._topics.manifold:
                self._applied = parse(Applied, payload)
            elif topic == self._topics.calibration:
                measured = parse(Calibration, payload)
                latest = self._ideal.word
                self._ideal = _as_known(self._spec.calibrated(measured.gain_db, measured.phase_deg))
                self._ideal.word = latest
                self._picture = ("", {})
            else:
                event = parse(Event, payload)
                self._note = f"{event.code} ({event.id}): {event.message}"[:400]
        except InputError as error:
            self._note = f"{topic} was not understood: {error}"[:400]

    def _on_word(self, word: ControlWord) -> None:
        last = self._ideal.word
        if not (last and last.boot == word.boot and word.seq <= last.seq):
            self._ideal.accept(word)
            self._words.append((self._now_s(), word))

    def _forget_the_status(self, _connected: bool) -> None:
        """The programmer may be slower to come back."""
        self._status = None

    def _health(self) -> tuple[bool, str]:
        if not self._link.connected.is_set():
            return False, "The broker is gone. Trying to reconnect."
        if self._status is None or self._status.state != "online":
            return False, "The programmer is offline."
        if self._now_s() - self._status_at > _MISSED_HEARTBEATS * HEARTBEAT_SECONDS:
            return False, "The programmer is gone: its heartbeat has stopped."
        return True, "The programmer is online."

    def _frame(self) -> dict[str, Any] | None:
        if not self._words:
            return None
        time_s, word = self._words[-1]
        reported = (self._status.failed if self._status else None) or ()
        failed = tuple(k for k in reported if 0 <= k < word.elements)
        key = f"{word.boot}/{word.seq}/{hash(failed)}"
        if key != self._picture[0]:
            before = self._words[-2][1].on if len(self._words) > 1 else word.on
            self._picture = (
                key,
                frames.picture(word, self._ideal.pattern(word, failed), before, failed),
            )
        readings = {
            "Sidelobes": f"{word.psll_db:.1f} dB",
            "On": f"{word.on.sum()} of {word.elements}",
        }
        achieved_db = None
        if self._applied and (self._applied.boot, self._applied.seq) == (word.boot, word.seq):
            achieved_db = self._applied.notch_db
            readings["Measured by the manifold"] = f"{self._applied.psll_db:.1f} dB"
        return {
            "key": key,
            "time_s": time_s,
            "jammers": [],
            "readings": readings,
            "depths": depths(word, self._spec.accept.notch_db, achieved_db),
            "picture": self._picture[1],
        }

    def _charts(self) -> list[dict[str, Any]]:
        finals = [(time_s, word) for time_s, word in self._words if word.final]

        def dots(
            label: str, role: str, value: Callable[[ControlWord], float | None]
        ) -> dict[str, Any]:
            points = [(round(t, 3), y) for t, word in finals if (y := value(word)) is not None]
            return {
                "label": label,
                "role": role,
                "dots": True,
                "x": [x for x, _ in points],
                "y": [y for _, y in points],
            }

        def latency(source: str) -> dict[str, Any]:
            return dots(
                source, source, lambda word: word.elapsed_ms if word.source == source else None
            )

        levels = [
            dots("highest sidelobe", "table", lambda word: word.psll_db),
            dots("highest notch", "optimised", lambda word: max(word.notch_db, default=None)),
        ]
        return [
            *bearing_charts(self._spec.antenna.linear, partial(bearing_lines, finals)),
            {"label": "Level (dB)", "lines": levels},
            {
                "label": "Latency (ms)",
                "log": True,
                "lines": [*map(latency, SOURCES)],
            },
        ]

    async def _state(self, request: web.Request) -> web.Response:
        healthy, message = self._health()
        state = {
            "run": self._run,
            "name": self._name,
            "healthy": healthy,
            "message": message,
            "note": self._note,
            "counters": self._status.counters if self._status else None,
            "latency_ms": self._status.latency_ms if self._status else None,
            "frame": self._frame(),
            "charts": self._charts(),
            "time_span_s": [self._words[0][0] if self._words else 0, self._now_s()],
        }
        if request.query.get("run") != self._run:
            state["array"] = frames.describe_array(self._ideal.antenna)
        return web.json_response(state)

    async def run(
        self, host: str = "127.0.0.1", port: int = 8050, names: Collection[str] = ()
    ) -> None:
        html = frames.page("live.js")

        async def index(_: web.Request) -> web.Response:
            return web.Response(
                text=html, content_type="text/html", headers={"Content-Security-Policy": _POLICY}
            )

        @web.middleware
        async def own_names_only(
            request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
        ) -> web.StreamResponse:
            name = re.sub(r":\d*$", "", request.headers.get("Host", "")).strip("[]")
            if not is_own_name(name, (host, socket.gethostname(), *names)):
                raise web.HTTPForbidden(text="Open this page by address, or give --allow-host.")
            return await handler(request)

        app = web.Application(middlewares=[own_names_only])
        app.add_routes([web.get("/", index), web.get("/state", self._state)])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, host, port).start()
            except OSError as error:
                raise InputError(
                    f"cannot serve on {host}:{port}: {error.strerror}; try --port"
                ) from None
            print(
                f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/",
                flush=True,
            )
            await self._link.run()
        finally:
            await runner.cleanup()
