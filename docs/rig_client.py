"""Send one trigger and decode its word: python rig_client.py HOST PORT [--adapt]

With --adapt, it also answers each probe with a reading. Put your hardware in `apply` and `read`.
"""

import cmath
import json
import math
import socket
import sys
import uuid
import zlib

import paho.mqtt.client as mqtt

trigger = {"id": uuid.uuid4().hex, "scan": {"az_deg": 20}, "notches": [{"az_deg": [40, 43]}]}
if "--adapt" in sys.argv:
    trigger["adapt"] = {"readings": 48, "noise_db": 0}


def apply(word):
    """Check a word, and return the state of each element."""
    parts = [bytes.fromhex(word.get(name, "")) for name in ("mask", "phases", "switch_mask")]
    if zlib.crc32(b"".join(parts)) != word["crc32"]:
        sys.exit("bad CRC")
    return [parts[0][k // 8] >> (7 - k % 8) & 1 for k in range(word["elements"])]


def read(on):
    """Stands in for a receiver: a half-wavelength line, and a 30 dB jammer at -31°."""
    offset = math.sin(math.radians(-31)) - math.sin(math.radians(trigger["scan"]["az_deg"]))
    field = sum(cmath.exp(1j * math.pi * k * offset) for k, bit in enumerate(on) if bit)
    return 10 * math.log10(sum(on) + 1000 * abs(field) ** 2)


def on_message(client, _data, message):
    answer = json.loads(message.payload)
    if answer.get("id") != trigger["id"]:
        return
    if message.topic == "dtp/event":
        sys.exit(f"{answer['code']}: {answer['message']}")
    on = apply(answer)
    if answer.get("probe"):
        reading = {"boot": answer["boot"], "seq": answer["seq"], "power_db": read(on)}
        client.publish("dtp/reading", json.dumps(reading), qos=1)
    elif answer["final"]:
        client.disconnect()
        if "adapt" in trigger:
            print("jammers:", answer.get("jammers"), "left, dB:", answer.get("interference_db"))
        print("acceptable:", answer["acceptable"], "switches:", "".join(map(str, on)))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = lambda *_: client.subscribe([("dtp/control", 1), ("dtp/event", 1)])
client.on_subscribe = lambda *_: client.publish("dtp/trigger", json.dumps(trigger), qos=1)
client.on_message = on_message
client.connect(sys.argv[1], int(sys.argv[2]))
client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
client.loop_forever()
