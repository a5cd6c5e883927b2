"""Send one trigger and wait for its answer."""

import asyncio
import json
from contextlib import suppress

from dtp.base.errors import BrokerError, InputError
from dtp.programmer.messages import Topics, Trigger, decode
from dtp.service.broker import Broker
from dtp.service.link import Link
from dtp.service.running import in_background


async def send(broker: Broker, prefix: str, trigger: Trigger, timeout_s: float) -> dict:
    """The final word or the event that carries the trigger's id."""
    topics, state = Topics.under(prefix), "no programmer has reported there"
    answer: asyncio.Future[dict] = asyncio.get_running_loop().create_future()

    def on_message(topic: str, payload: bytes, retained: bool) -> None:
        nonlocal state
        with suppress(InputError):
            fields = decode(payload)
            if topic == topics.status:
                state = f"the programmer's status is {json.dumps(fields.get('state'))}"
            elif (
                fields.get("id") == trigger.id
                and fields.get("final", True)
                and not (retained or answer.done())
            ):
                answer.set_result(fields)

    link = Link(broker, (topics.status, topics.control, topics.event), on_message)
    async with in_background(link.run(patient=False), link.connected):
        link.publish(topics.trigger, trigger.model_dump_json(exclude_none=True))
        await asyncio.wait([answer], timeout=timeout_s)
    if not answer.done():
        raise BrokerError(
            f"no answer under '{prefix}' at {broker} in {timeout_s:g} s: {state}. "
            "Is `dtp serve` running with this prefix?"
        )
    return answer.result()
