"""A rig's side of the protocol: python rig_client.py HOST PORT [--adapt | --track]

It sends one trigger and decodes its word. With --adapt, it answers each probe with a reading.
With --track, it scans for 300 dwells and sends one reading from each.
Put your hardware in `apply` and `read`.
"""

import cmath
import json
import math
import socket
import sys
import uuid
import zlib

import paho.mqtt.client as mqtt

DWELL_S = 0.005
DWELLS = 300 if "--track" in sys.argv else 1
RUN = uuid.uuid4().hex  # dtp gives a repeated trigger its first answer, so ids must differ


def send_trigger(dwell):
    trigger = {"id": f"{RUN}-{dwell}", "scan": {"az_deg": 20}, "notches": [{"az_deg": [40, 43]}]}
    if "--adapt" in sys.argv:
        trigger["adapt"] = {"readings": 48, "noise_db": 0}
    if "--track" in sys.argv:
        trigger["scan"] = {"az_deg": dwell % 21}
        trigger["time_s"] = dwell * DWELL_S  # when the word will be applied, on the rig's clock
        trigger["track"] = {"noise_db": 0}
    client.publish("dtp/trigger", json.dumps(trigger), qos=1)


def apply(word):
    """Check a word, and return the state of each element."""
    names = "mask", "phases", "switch_mask", "gains"
    parts = [bytes.fromhex(word.get(name, "")) for name in names]
    if zlib.crc32(b"".join(parts)) != word["crc32"]:
        sys.exit("bad CRC")
    return [parts[0][k // 8] >> (7 - k % 8) & 1 for k in range(word["elements"])]


def read(word, on):
    """Stands in for a receiver: a half-wavelength line, and a 30 dB jammer that leaves -31°."""
    jammer_deg = -31 + 2 * word.get("time_s", 0)
    offset = math.sin(math.radians(jammer_deg)) - math.sin(math.radians(word["scan"]["az_deg"]))
    field = sum(cmath.exp(1j * math.pi * k * offset) for k, bit in enumerate(on) if bit)
    return 10 * math.log10(sum(on) + 1000 * abs(field) ** 2)


def on_message(client, _data, message):
    answer = json.loads(message.payload)
    run, _, dwell = str(answer.get("id")).partition("-")
    if run != RUN:
        return
    if message.topic == "dtp/event":
        sys.exit(f"{answer['code']}: {answer['message']}")
    on = apply(answer)
    if answer.get("probe") or "--track" in sys.argv:
        reading = {"boot": answer["boot"], "seq": answer["seq"], "power_db": read(answer, on)}
        client.publish("dtp/reading", json.dumps(reading), qos=1)
    if answer["final"] and int(dwell) + 1 < DWELLS:
        send_trigger(int(dwell) + 1)
    elif answer["final"]:
        client.disconnect()
        if "interference_db" in answer:
            print("jammers:", json.dumps(answer.get("jammers")))
            print("interference, dB:", answer["interference_db"])
        print("acceptable:", answer["acceptable"], "switches:", "".join(map(str, on)))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = lambda *_: client.subscribe([("dtp/control", 1), ("dtp/event", 1)])
client.on_subscribe = lambda *_: send_trigger(0)
client.on_message = on_message
client.connect(sys.argv[1], int(sys.argv[2]))
client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
client.loop_forever()
