"""Real brokers, real dtp processes, and a plain paho client to watch them."""

import json
import math
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress

import paho.mqtt.client as mqtt
import pytest

from tests.warm_start import WarmProcess, run_warm

MOSQUITTO = shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto")
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is not installed")
PATIENCE_S = 180
_EMBEDDED = """
import asyncio, sys
from dtp.service.embedded import embedded_broker
async def main():
    async with embedded_broker(int(sys.argv[1])):
        await asyncio.Event().wait()
asyncio.run(main())
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, patience_s=PATIENCE_S):
    give_up = time.monotonic() + patience_s
    while not (found := condition()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.01)
    return found


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def dtp_command(*arguments):
    return [sys.executable, "-m", "dtp", *map(str, arguments)]


def can_start_warm(options):
    return options.keys() <= {"cwd", "env"} and sys.platform != "win32"


def run_dtp(*arguments, cold=False, **options):
    """`cold` starts a new interpreter, as a user does."""
    if cold or not can_start_warm(options):
        command = dtp_command(*arguments)
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    else:
        done = run_warm(arguments, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


class Processes:
    """Starts processes with their output in a file, and ends just those."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, command, **options):
        def launch(log):
            with log.open("w") as file:
                return subprocess.Popen(command, stdout=file, stderr=file, **options)

        return self._kept(launch)

    def dtp(self, *arguments, cold=False, **options):
        if cold or not can_start_warm(options):
            return self.start(dtp_command(*arguments), **options)
        return self._kept(lambda log: WarmProcess(arguments, log, log, **options))

    def _kept(self, launch):
        log = self.folder / f"process-{len(self.started)}.log"
        log.touch()
        process = launch(log)
        process.log = log
        self.started.append(process)
        return process

    def end_all(self):
        for process in reversed(self.started):
            process.kill()
            process.wait()


class BrokerProcess:
    def __init__(self, kind, processes, settings="allow_anonymous true"):
        self.kind, self._processes, self._settings = kind, processes, settings
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def start(self):
        command = [sys.executable, "-c", _EMBEDDED, str(self.port)]
        if self.kind == "mosquitto":
            config = self._processes.folder / f"mosquitto-{self.port}.conf"
            # Run as root, Mosquitto would drop to a user who cannot read the test's files.
            head = f"user root\nlistener {self.port} 127.0.0.1\nset_tcp_nodelay true\n"
            config.write_text(f"{head}max_queued_messages 100000\n{self._settings}\n")
            command = [MOSQUITTO, "-c", config]
        self.process = self._processes.start(command)
        wait_until(lambda: listening(self.port))
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()


class Relay:
    """Passes bytes to a broker until it is told to swallow them, as a pulled cable does.

    `bits_per_s` limits what goes to the broker.
    """

    def __init__(self, port, bits_per_s=math.inf):
        self._bits_per_s = bits_per_s
        self.open = True
        self._port, self.cut, self._sockets = port, set(), []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = [self._listener.accept()[0], socket.socket()]
                if ends[1].connect_ex(("127.0.0.1", self._port)):  # the broker is down
                    ends[0].close()
                    ends[1].close()
                    continue
                self._sockets += ends
                if not self.open:
                    self.hang_up()
                for end in ends:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for way in ((*ends, self._bits_per_s), (*ends[::-1], math.inf)):
                    threading.Thread(target=self._pass_on, args=way, daemon=True).start()

    def _pass_on(self, source, sink, bits_per_s):
        with suppress(OSError):
            while data := source.recv(8192):
                time.sleep(8 * len(data) / bits_per_s)
                if source not in self.cut:
                    sink.sendall(data)
        with suppress(OSError):
            if source not in self.cut:
                sink.shutdown(socket.SHUT_RDWR)

    def pull_the_cable(self):
        self.cut.update(self._sockets)

    def hang_up(self):
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        for each in (self._listener, *self._sockets):
            each.close()


class Watcher:
    """Keeps every message under a prefix, by the last part of its topic."""

    def __init__(self, port, prefix="dtp"):
        self.prefix, self.seen, subscribed = prefix, {}, threading.Event()
        programmers = "control", "event", "status", "sequence"
        topics = [
            (f"{prefix}/{name}", 1)
            for name in (*programmers, "manifold", "bridge", "fault", "calibration", "reading")
        ]
        self._client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(topics)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = self._keep
        client.reconnect_delay_set(0.1, 0.5)
        client.connect("127.0.0.1", port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        assert subscribed.wait(PATIENCE_S)

    def _keep(self, _client, _data, message):
        prefix, _, name = message.topic.rpartition("/")
        if prefix == self.prefix and message.payload.startswith(b'{"'):
            self.seen.setdefault(name, []).append(json.loads(message.payload))

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, name, payload, retain=False):
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        return self._client.publish(f"{self.prefix}/{name}", text, 1, retain)

    def all(self, name, **fields):
        return [
            m for m in self.seen.get(name, [])[:] if all(m.get(k) == v for k, v in fields.items())
        ]

    def wait(self, name, **fields):
        return wait_until(lambda: self.all(name, **fields))[-1]

    def endings(self):
        return self.all("control", final=True) + self.all("event")

    def ask(self, trigger):
        self.publish("trigger", trigger)
        return wait_until(lambda: [m for m in self.endings() if m["id"] == trigger["id"]])[-1]


def trigger(name, az_deg=20.0, notch=(40, 42), **more):
    notches = [{"az_deg": notch}] if notch else []
    return {"id": name, "scan": {"az_deg": az_deg}, "notches": notches, "deadline_ms": 5000} | more


def hopeless(name, deadline_ms=30_000, az_deg=0.0):
    """No set meets it, and nothing shows that at once, so its search runs to the deadline."""
    notches = [{"az_deg": [20, 60], "depth_db": -70}]
    return trigger(name, az_deg, notches=notches, deadline_ms=deadline_ms)
