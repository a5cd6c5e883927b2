"""The live page: a read-only view of a broker's traffic."""

import ipaddress
import re
import secrets
import socket
import time
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any

from aiohttp import web

from dtp.base.errors import InputError
from dtp.model.table import Table
from dtp.programmer.messages import SOURCES, ControlWord, Topics
from dtp.search.warmup import warm_up
from dtp.service.broker import Broker
from dtp.service.link import Link
from sim.outcome.analysis import depths
from sim.views import frames
from sim.views.charts import bearing_charts, bearing_lines
from sim.views.watch import Moment, Watch

_CHARTED_WORDS = 600
# In this order, so that the retained ones come as they would have happened.
_TOPICS = (
    "calibration",
    "fault",
    "status",
    "bridge",
    "control",
    "sequence",
    "manifold",
    "event",
    "trigger",
)
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    "connect-src 'self'; img-src data:"
)


def is_own_name(name: str, allowed: Collection[str]) -> bool:
    """Return whether a request's host name is this server's own.

    Another site can make its own name resolve to this machine, but it cannot own an address.
    """
    with suppress(ValueError):
        return bool(ipaddress.ip_address(name))
    return name.lower() in {"localhost", *(each.lower() for each in allowed)}


class Monitor:
    """A live page that follows a programmer on the broker.

    It subscribes and never publishes. Pictures are worked out only when a page asks.
    """

    def __init__(self, table: Table, broker: Broker, prefix: str = "dtp") -> None:
        warm_up(table.spec.antenna)
        topics = Topics.under(prefix)
        self._names = {getattr(topics, name): name for name in _TOPICS}
        self._spec = table.spec
        self._watch = Watch(table.spec)
        optional = set(self._names) - {topics.control, topics.status}
        self._link = Link(
            broker, [*self._names], self._on_message, self._watch.linked, optional=optional
        )
        self._name = f"Monitor: {prefix} at {broker}"
        self._started = time.monotonic()
        self._run = secrets.token_hex(4)
        self._drawn: tuple[Moment, dict[str, Any]] | None = None

    def _now_s(self) -> float:
        return time.monotonic() - self._started

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        self._watch.hear(self._names[topic], payload, self._now_s(), retained)

    def _frame(self, number: int | None) -> dict[str, Any] | None:
        """Return the frame of the moment with this number, or the nearest that is kept; by default,
        the latest."""
        moments = self._watch.moments
        if not moments:
            return None
        place = (
            len(moments) - 1
            if number is None
            else min(max(number - moments[0].number, 0), len(moments) - 1)
        )
        moment = moments[place]
        if self._drawn is None or self._drawn[0] is not moment:
            self._drawn = moment, self._drawing(moment, moments[place - 1].word if place else None)
        return self._drawn[1]

    def _drawing(self, moment: Moment, before: ControlWord | None) -> dict[str, Any]:
        frame = {
            "number": moment.number,
            "time_s": moment.time_s,
            "jammers": [],
            "dwell": moment.dwell,
        }
        if (word := moment.word) is None:
            return frame | {"broken": frames.broken(self._spec.antenna.size, moment.faults)}
        readings = {"On": f"{word.on.sum()} of {word.elements}"}
        applied = moment.applied
        achieved_db = applied.notch_db if applied else None
        picture = frames.picture(
            moment.manifold, word, before.on if before else None, moment.faults
        )
        forms_a_beam = not (word.is_for_calibrating or word.blanked)
        if forms_a_beam and moment.is_outdated:
            pattern = moment.manifold.pattern(
                word, moment.faults.failed, stuck_on=moment.faults.stuck_on
            )
            readings["Sidelobes"] = f"{pattern.psll_db():.1f} dB"
            achieved_db = tuple(pattern.sector_db(notch) for notch in word.notches)
            picture |= {"acceptable": False, "outdated": True}
        elif forms_a_beam:
            readings["Sidelobes"] = f"{word.psll_db:.1f} dB"
            if applied and applied.psll_db is not None:
                readings["Measured by the manifold"] = f"{applied.psll_db:.1f} dB"
            if word.gain_loss_db is not None:
                readings["Gain lost"] = f"{word.gain_loss_db:.1f} dB"
        return frame | {
            "readings": readings,
            "depths": depths(word, self._spec.accept.notch_db, achieved_db),
            "picture": picture,
        }

    def _charts(self, until_s: float) -> list[dict[str, Any]]:
        finals = [
            (each.time_s, each.word)
            for each in self._watch.moments
            if each.word and each.word.final
        ]
        last = max(
            sum(time_s <= until_s for time_s, _ in finals) + _CHARTED_WORDS // 2, _CHARTED_WORDS
        )
        finals = finals[:last][-_CHARTED_WORDS:]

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
            *bearing_charts(self._spec.antenna.geometry.linear, partial(bearing_lines, finals)),
            {"label": "Level (dB)", "lines": levels},
            {
                "label": "Latency (ms)",
                "log": True,
                "lines": [*map(latency, SOURCES)],
            },
        ]

    async def _state(self, request: web.Request) -> web.Response:
        watch = self._watch
        now_s = self._now_s()
        wanted = request.query.get("frame", "")
        frame = self._frame(int(wanted) if re.fullmatch(r"[0-9]{1,15}", wanted) else None)
        charts = self._charts(frame["time_s"] if frame else now_s)
        times_s = [time_s for line in charts[0]["lines"] for time_s in line["x"][:1]]
        outage = watch.outage(now_s)
        state = {
            "run": self._run,
            "name": self._name,
            "healthy": outage is None,
            "message": outage or "The programmer is online.",
            "standing": watch.standing_of_the_latest(now_s),
            "alerts": [[now_s - time_s, text] for time_s, text in watch.alerts(now_s)],
            "facts": watch.facts(),
            "note": next((text for _, text in watch.alerts(now_s)), ""),
            "counters": watch.status.counters if watch.status else None,
            "latency_ms": watch.status.latency_ms if watch.status else None,
            "frame": frame,
            "numbers": [watch.moments[k].number for k in (0, -1)] if watch.moments else [0, 0],
            "charts": charts,
            "time_span_s": [min(times_s, default=0), now_s],
        }
        if request.query.get("run") != self._run:
            state["array"] = frames.describe_array(self._spec)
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
