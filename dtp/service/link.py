"""An MQTT connection that comes back, and whose publishing never blocks its owner."""

import asyncio
import logging
import math
import random
import secrets
import socket
import ssl
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import AsyncExitStack, suppress
from typing import Any

import aiomqtt

from dtp.base.errors import BrokerError
from dtp.service.broker import PASSWORD_VARIABLE, USERNAME_VARIABLE, Broker
from dtp.service.outbox import MAX_IN_FLIGHT, Outbox, Outgoing

log = logging.getLogger(__name__)
_client_log = logging.getLogger(f"{__name__}.client")
_client_log.setLevel(logging.CRITICAL)  # it logs tracebacks for faults that are reported here

_KEEPALIVE_SECONDS = 5  # a silent link is noticed in twice this
# so many, each so soon after sending, are no accident
_HANG_UPS = 3
_HANG_UP_SECONDS = 1.0
_TRY_AGAIN_SECONDS = 60.0  # the broker's limit may have been raised
_CONNECT_SECONDS = 5.0
_TRIAL_SECONDS = 1.0
_QOS_1 = "QoS 1 (max_qos in Mosquitto)"
_LEAVE_SECONDS = 0.5
_BACKOFF_SECONDS = (0.05, 2.0)
_REFUSALS = (4, 5, 134, 135)  # bad credentials or not authorised, as MQTT 3 and 5 number them


def _excuse_closed_sockets(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Ignore the error of a write to a socket that has closed.

    aiomqtt asks to write one turn of the loop late, when the broker may have hung up.
    """
    if not (isinstance(context.get("exception"), OSError) and "add_writer" in context["message"]):
        loop.default_exception_handler(context)


class Link:
    """An MQTT connection that calls `on_message(topic, payload, retained)` straight from the
    socket's reader.

    Messages go out at QoS 1, in the `outbox`'s order. Those not acknowledged are sent again after a
    reconnect. The broker may deny reading the `optional` topics. Of the topics in `once`, only the
    retained message is read, at each connection.
    """

    def __init__(
        self,
        broker: Broker,
        topics: Sequence[str],
        on_message: Callable[[str, bytes, bool], None],
        on_change: Callable[[bool], None] = lambda connected: None,
        will: Outgoing | None = None,
        *,
        on_too_large: Callable[[Outgoing, str], None] = lambda message, why: None,
        on_acknowledged: Callable[[Outgoing], None] = lambda message: None,
        optional: Collection[str] = (),
        once: Sequence[str] = (),
        outbox: Outbox | None = None,
    ) -> None:
        self.broker = broker
        self._topics = topics
        self._optional = optional
        self._once = once
        self._will = will
        self._on_message = on_message
        self._on_change = on_change
        self._on_too_large = on_too_large
        self._on_acknowledged = on_acknowledged
        self._strikes = self._largest_sent = 0
        self._sent_at = self._too_large_until = 0.0
        self._too_large = math.inf
        self._identifier = f"dtp-{secrets.token_hex(8)}"
        self.outbox = Outbox() if outbox is None else outbox
        self._is_sending = False
        self._in_flight: dict[asyncio.Task[None], Outgoing] = {}
        self._client: aiomqtt.Client | None = None
        self.connected = asyncio.Event()
        self.connections = 0

    def publish(self, topic: str, payload: str, retain: bool = False) -> None:
        self.put(Outgoing(topic, payload, retain))

    def put(self, message: Outgoing) -> None:
        self.outbox.put(message)
        self._send()

    async def flush(self, seconds: float) -> None:
        """Wait, for so long at most, until the broker has all that was published."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._client and len(self.outbox):
                    await asyncio.sleep(0.002)

    async def settle(self, read_again: str | None = None) -> bool:
        """Wait until the retained messages of all subscriptions have come, or of one again.

        Returns False if the link was lost first.
        """
        if client := self._client:
            with suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(_CONNECT_SECONDS):
                    if read_again:
                        await client.subscribe(read_again, 1, timeout=math.inf)
                    # They may follow the subscription's acknowledgement, but not a later one.
                    is_once = read_again is not None and read_again in self._once
                    left = str(read_again) if is_once else f"{self._topics[0]}/none"
                    await client.unsubscribe(left, timeout=math.inf)
                    return True
        return False

    def _size_problem(self, message: Outgoing) -> str:
        return (
            f"a message of {len(message.payload):,} bytes on {message.topic} is too large for the "
            f"broker at {self.broker}, which hangs up on it; raise its limit on packet size "
            "(max_packet_size in Mosquitto)"
        )

    def _suspect_size(self) -> None:
        """Note whether a large message made the broker hang up.

        MQTT 3.1.1 has no way to refuse a packet: a broker hangs up each time that it is sent.
        """
        largest = max(self._in_flight.values(), key=lambda m: len(m.payload), default=None)
        size = len(largest.payload) if largest else 0
        now = time.monotonic()
        suspect = size > self._largest_sent and now - self._sent_at < _HANG_UP_SECONDS
        self._strikes = self._strikes + 1 if suspect else 0
        # the next broker may be another
        self._largest_sent = 0
        self._too_large = math.inf
        if largest and self._strikes >= _HANG_UPS:
            # Words of one array differ by a few bytes.
            self._too_large = 0.95 * size
            self._too_large_until = now + _TRY_AGAIN_SECONDS
            log.error("%s", self._size_problem(largest))

    def _send(self) -> None:
        if self._is_sending:  # a callback has published something
            return
        self._is_sending = True
        try:
            while self._client and (message := self.outbox.take(time.perf_counter())):
                self._sent_at = time.monotonic()
                if (
                    len(message.payload) >= self._too_large
                    and self._sent_at < self._too_large_until
                ):
                    del self.outbox.in_flight[message]
                    self._on_too_large(message, self._size_problem(message))
                    continue
                # aiomqtt's own timeouts can swallow a cancellation on Python 3.11.
                sending = self._client.publish(
                    message.topic, message.payload, 1, message.retain, timeout=math.inf
                )
                task = asyncio.create_task(sending)
                self._in_flight[task] = message
                task.add_done_callback(self._sent)
        finally:
            self._is_sending = False

    def _sent(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception() is None:
            if sent := self._in_flight.pop(task, None):
                self._largest_sent = max(self._largest_sent, len(sent.payload))
                self.outbox.acknowledged(sent, time.perf_counter())
                self._on_acknowledged(sent)
            self._send()

    async def run(self, patient: bool = True) -> None:
        """Keep connected until cancelled. If not `patient`, the first attempt must succeed."""
        pause = _BACKOFF_SECONDS[0]
        last_problem = ""
        if (loop := asyncio.get_running_loop()).get_exception_handler() is None:
            loop.set_exception_handler(_excuse_closed_sockets)
        while True:
            before = self.connections
            began = loop.time()
            try:
                await self._session()
            except (aiomqtt.MqttError, OSError) as error:
                problem, lasting = await self._explain(error)
                if not self.connections and (lasting or not patient):
                    raise BrokerError(problem) from None
                if self.connections > before:
                    problem = f"lost the broker at {self.broker}"
                    if loop.time() - began > 1:
                        pause = _BACKOFF_SECONDS[0]
                if problem != last_problem:
                    log.warning("%s; trying again", problem)
                last_problem = problem
            await asyncio.sleep(pause * random.uniform(0.8, 1.2))
            pause = min(2 * pause, _BACKOFF_SECONDS[1])

    async def _explain(self, error: BaseException) -> tuple[str, bool]:
        """Return the cause, and whether trying again is pointless."""
        code = getattr(error, "rc", None)
        if not self.connected.is_set() and getattr(code, "value", code) in _REFUSALS:
            return (
                f"the broker at {self.broker} refused the user name and password. They come from "
                f"{USERNAME_VARIABLE} and {PASSWORD_VARIABLE}, or from --credentials-file"
            ), True
        if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
            return self.broker.distrust(cause), True
        if not isinstance(cause, ConnectionRefusedError) and (
            feature := await self._missing_feature()
        ):
            return self._lacks(feature), True
        detail = str(error) or "it did not answer"
        if not isinstance(cause, ConnectionRefusedError) and self.broker.tls:
            if alert := await asyncio.to_thread(self.broker.certificate_alert, _LEAVE_SECONDS):
                return (
                    f"the broker at {self.broker} rejected the client certificate ({alert}); give "
                    "--cert-file and --key-file of one that is current and that its CA signed"
                ), True
            detail += "; it may not speak TLS on this port"
        return f"cannot reach the broker at {self.broker}: {detail}", False

    def _lacks(self, feature: str) -> str:
        return f"the broker at {self.broker} does not allow {feature}, which dtp needs"

    async def _missing_feature(self) -> str | None:
        """Return the feature that the broker lacks, if trying wills shows one.

        MQTT 3.1.1 has no way to refuse a will's options, so a broker hangs up on them.
        """
        if self._will is None or self.connections or not await self._is_let_in(None):
            return None
        topic, payload = self._will.topic, self._will.payload
        features = (
            (
                aiomqtt.Will(topic, payload, 0, True),
                "retained messages (retain_available in Mosquitto)",
            ),
            (aiomqtt.Will(topic, payload, 1, False), _QOS_1),
        )
        for will, feature in features:
            if not await self._is_let_in(will):
                return feature if await self._is_let_in(None) else None
        return None

    async def _is_let_in(self, will: aiomqtt.Will | None) -> bool:
        with suppress(aiomqtt.MqttError, OSError):
            async with asyncio.timeout(_TRIAL_SECONDS), self._new_client(will):
                return True
        return False

    def _new_client(self, will: aiomqtt.Will | None) -> aiomqtt.Client:
        on_message = self._on_message
        topics = {*self._topics, *self._once}

        class Dispatcher(asyncio.Queue[aiomqtt.Message]):
            """A stand-in for aiomqtt's queue, which is unbounded or drops the newest message."""

            def put_nowait(self, message: aiomqtt.Message) -> None:
                if message.topic.value in topics:  # a stock amqtt also sends what was not asked for
                    try:
                        on_message(message.topic.value, message.payload, bool(message.retain))
                    except Exception:
                        log.exception("a message on %s was not handled", message.topic.value)

        broker = self.broker
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            identifier=self._identifier,
            protocol=aiomqtt.ProtocolVersion.V311,
            clean_session=True,
            keepalive=_KEEPALIVE_SECONDS,
            timeout=math.inf,
            will=will,
            queue_type=Dispatcher,
            logger=_client_log,
            max_inflight_messages=MAX_IN_FLIGHT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = MAX_IN_FLIGHT
        return client

    async def _session(self) -> None:
        last = self._will
        will = aiomqtt.Will(last.topic, last.payload, 1, last.retain) if last else None
        client = self._new_client(will)
        leaving = AsyncExitStack()
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                await leaving.enter_async_context(client)
                for topic in (
                    *self._once,
                    *self._topics,
                ):  # in turn, so retained ones keep this order
                    await self._subscribe(client, topic)
                for topic in self._once:
                    await client.unsubscribe(topic, timeout=math.inf)
            self.connections += 1
            self.connected.set()
            self._on_change(True)
            self._client = client
            self._send()
            async for _ in client.messages:  # yields nothing; raises when the link is lost
                pass
        finally:
            self._disconnected()
            with suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(_LEAVE_SECONDS):
                    await leaving.aclose()

    async def _subscribe(self, client: aiomqtt.Client, topic: str) -> None:
        granted = (await client.subscribe(topic, 1, timeout=math.inf))[0]
        if granted == 0:
            raise BrokerError(self._lacks(_QOS_1))
        if granted == 0x80:
            denial = f"the broker at {self.broker} denies reading {topic}"
            if topic not in self._optional:
                raise BrokerError(denial)
            log.warning("%s", denial)

    def _disconnected(self) -> None:
        if self._client:
            self._suspect_size()
        self._client = None
        self.outbox.disconnected()
        for task in self._in_flight:
            task.cancel()
        self._in_flight.clear()
        if self.connected.is_set():
            self.connected.clear()
            self._on_change(False)
