"""A broker that needs nothing installed, on loopback."""

import asyncio
import logging
import socket
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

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
        """Send retained messages for a client's own subscriptions only.

        amqtt 0.12 also calls this, for each new client, with everyone else's subscriptions.
        """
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


async def _serve_while_stdin_is_open() -> None:
    """End the broker when its parent ends, however that happens."""
    async with embedded_broker() as broker:
        print(broker.port, flush=True)
        await asyncio.to_thread(sys.stdin.read)


@asynccontextmanager
async def broker_in_a_process() -> AsyncIterator[Broker]:
    """Run the embedded broker in its own process, as it costs as much as the programmer."""
    code = (
        "import asyncio, sys; sys.path.insert(0, sys.argv[1]); import dtp.service.embedded as e; "
        "asyncio.run(e._serve_while_stdin_is_open())"
    )
    root = str(Path(__file__).parents[2])
    command = [sys.executable, "-P", "-c", code, root]
    # Not asyncio's own: on Windows, the loop that MQTT needs cannot start a process.
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
    ) as process:
        assert process.stdin and process.stdout
        try:
            if not (port := await asyncio.to_thread(process.stdout.readline)):
                raise BrokerError("the embedded broker did not start")
            yield Broker(_LOOPBACK, int(port))
        finally:
            process.stdin.close()
            await asyncio.to_thread(process.wait)
