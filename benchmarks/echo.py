"""The least that a QoS 1 service can do: `python -m benchmarks.echo PORT`."""

import asyncio
import socket
import sys

import aiomqtt


async def echo(port: int) -> None:
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
        await client.subscribe("echo/trigger", qos=1)
        await client.publish("echo/status", '{"state": "online"}', qos=1, retain=True)
        async for message in client.messages:
            await client.publish("echo/control", message.payload, qos=1, retain=True)


if __name__ == "__main__":
    asyncio.run(echo(int(sys.argv[1])))
