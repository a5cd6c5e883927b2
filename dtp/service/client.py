"""Send one trigger and wait for its answer."""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress

from dtp.base.errors import BrokerError, InputError
from dtp.programmer.messages import Topics, Trigger, decode
from dtp.service.broker import Broker
from dtp.service.link import Link
from dtp.service.running import in_background


async def send(
    broker: Broker,
    prefix: str,
    trigger: Trigger,
    timeout_s: float,
    listener: Callable[[str, dict], None] | None = None,
) -> dict:
    """Send a trigger, and return the final word or the event that carries its id.

    A `listener` gets the last part of the topic and the fields of each live word, reading and
    calibration. `timeout_s` then counts from the programmer's latest heartbeat.
    """
    topics = Topics.under(prefix)
    state = "no programmer has reported there"
    loop = asyncio.get_running_loop()
    answer: asyncio.Future[dict] = loop.create_future()
    heard_at = loop.time()

    def on_message(topic: str, payload: bytes, retained: bool) -> None:
        nonlocal state, heard_at
        with suppress(InputError):
            fields = decode(payload)
            if topic == topics.status:
                state = f"the programmer's status is {json.dumps(fields.get('state'))}"
                is_working = listener and fields.get("state") == "online" and not retained
                heard_at = loop.time() if is_working else heard_at
                return
            if listener and not retained:
                listener(topic.rpartition("/")[2], fields)
            is_ending = fields.get("id") == trigger.id and fields.get("final", True)
            if is_ending and not (retained or answer.done()):
                answer.set_result(fields)

    overheard = (topics.reading, topics.calibration) if listener else ()
    link = Link(broker, (topics.status, topics.control, topics.event, *overheard), on_message)
    async with in_background(link.run(patient=False), link.connected):
        link.publish(topics.trigger, trigger.model_dump_json(exclude_none=True))
        heard_at = loop.time()
        try:
            while not answer.done() and loop.time() < heard_at + timeout_s:
                await asyncio.wait([answer], timeout=heard_at + timeout_s - loop.time())
        except asyncio.CancelledError:
            if trigger.calibrate:  # a newer trigger ends it, and nothing changes
                link.publish(
                    topics.trigger, Trigger(scan=trigger.scan).model_dump_json(exclude_none=True)
                )
                await link.flush(1.0)
            raise
    if not answer.done():
        raise BrokerError(
            f"no answer under '{prefix}' at {broker} in {timeout_s:g} s: {state}. "
            "Is `dtp serve` running with this prefix?"
        )
    return answer.result()
