"""A broker inside this process, on loopback."""

import asyncio
import logging
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from amqtt.broker import Broker as Amqtt
from amqtt.session import Session

from dtp.base.errors import BrokerError
from dtp.service.broker import Broker

_LOOPBACK = "127.0.0.1"
_SHUTDOWN_SECONDS = 1.0


class _Server(Amqtt):
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt 0.12 also calls this, for each new client, with everyone else's subscriptions."""
        if any(owner is session for owner, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


@asynccontextmanager
async def embedded_broker(port: int = 0) -> AsyncIterator[Broker]:
    """Serve MQTT for the length of the block. Port 0 takes any free one."""
    for name in ("amqtt", "transitions"):  # they log a traceback for each client that leaves
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, sys.platform != "win32")
            probe.bind((_LOOPBACK, port))
            port = probe.getsockname()[1]
    except OSError as error:
        raise BrokerError(
            f"cannot start a broker on port {port}: {error.strerror}. If one runs there, use "
            f"--broker mqtt://{_LOOPBACK}:{port}; or choose another --port"
        ) from None
    server = _Server(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{_LOOPBACK}:{port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    await server.start()
    try:
        yield Broker(_LOOPBACK, port)
    finally:
        with suppress(TimeoutError):
            async with asyncio.timeout(_SHUTDOWN_SECONDS):
                await server.shutdown()
