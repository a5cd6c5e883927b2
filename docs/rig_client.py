"""Send one trigger and decode its word: python rig_client.py HOST PORT"""

import json
import socket
import sys
import uuid
import zlib

import paho.mqtt.client as mqtt

trigger = {"id": uuid.uuid4().hex, "scan": {"az_deg": 20}, "notches": [{"az_deg": [40, 43]}]}


def on_message(client, _data, message):
    answer = json.loads(message.payload)
    if answer.get("id") != trigger["id"] or answer.get("final") is False:
        return
    client.disconnect()
    if message.topic == "dtp/event":
        sys.exit(f"{answer['code']}: {answer['message']}")
    mask, phases = bytes.fromhex(answer["mask"]), bytes.fromhex(answer.get("phases", ""))
    if zlib.crc32(mask + phases) != answer["crc32"]:
        sys.exit("bad CRC")
    on = [mask[k // 8] >> (7 - k % 8) & 1 for k in range(answer["elements"])]
    print("acceptable:", answer["acceptable"], "switches:", "".join(map(str, on)))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = lambda *_: client.subscribe([("dtp/control", 1), ("dtp/event", 1)])
client.on_subscribe = lambda *_: client.publish("dtp/trigger", json.dumps(trigger), qos=1)
client.on_message = on_message
client.connect(sys.argv[1], int(sys.argv[2]))
client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
client.loop_forever()
