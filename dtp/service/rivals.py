"""Keep a prefix to one programmer: of two, the one that started later yields."""

import asyncio
from contextlib import suppress

from dtp.base.errors import BrokerError, InputError
from dtp.programmer.messages import HEARTBEAT_SECONDS, Status, parse
from dtp.service.broker import Broker
from dtp.service.link import Link
from dtp.service.running import in_background

_MISSED_HEARTBEATS = 2.5


def status_in(payload: bytes) -> Status | None:
    with suppress(InputError):
        return parse(Status, payload)
    return None


def yielding_to(rival: Status, topic: str, broker: Broker) -> BrokerError:
    return BrokerError(
        f"another programmer (boot {rival.boot!r}) is online on {topic} at {broker}, so this one "
        "yields. Stop that one, or give this one another --prefix"
    )


async def find_programmer(broker: Broker, topic: str, patient: bool = True) -> Status | None:
    """Return the status of a live programmer, if there is one. This leaves no will.

    A crash can leave `online` retained, so only a heartbeat counts.
    """
    heard: asyncio.Future[Status] = asyncio.get_running_loop().create_future()
    said_online = False

    def on_status(_topic: str, payload: bytes, retained: bool) -> None:
        nonlocal said_online
        if (status := status_in(payload)) and status.state == "online":
            said_online = True
            if not retained and not heard.done():
                heard.set_result(status)

    link = Link(broker, [topic], on_status, optional=[topic])
    async with in_background(link.run(patient), link.connected):
        await link.settle()
        if said_online:
            await asyncio.wait([heard], timeout=_MISSED_HEARTBEATS * HEARTBEAT_SECONDS)
    return heard.result() if heard.done() else None
