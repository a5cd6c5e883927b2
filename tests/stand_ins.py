"""Instruments on loopback for the vendors' client libraries, with the simulator's world behind.

The board speaks iiod's text protocol, as libiio 0.24's iiod-client.c does. Its attributes are those
that pyadi-iio's adar1000.py, adf4159.py, one_bit_adc_dac.py and ad936x.py use.
"""

import socket
import socketserver
import threading

import numpy as np

from sim.world.circuit import Circuit, CircuitSetting, Excited
from sim.world.radiation import phasors, unit_vectors

WIRING = {"BEAM0": (6, 7, 4, 5), "BEAM1": (2, 3, 0, 1)}
KIT = {
    "array": {"shape": [8], "frequency_hz": 10.5e9},
    "thinning": {"active": 8, "objective": "gain"},
    "accept": {"psll_db": -10},
    "control": {"phase_bits": 7, "phase_trim_deg": 45, "gain_bits": 6, "gain_step_db": 0.5},
    "table": {"scan_az_deg": {"start": -10, "stop": 10, "step": 5}},
}
_NOISE_COUNTS = 6.0  # one element's, RMS, at the converter
NOISE_DBFS = 20 * np.log10(_NOISE_COUNTS / 2048)
_CHIP_ATTRIBUTES = (
    "label rx_load_spi rx_en tx_en tr_source tr_spi beam_mem_enable sequencer_enable "
    "rx_vga_enable rx_vm_enable rx_lna_enable tx_vga_enable tx_vm_enable tx_drv_enable bias_enable "
    "bias_mem_enable bias_current_rx_lna bias_current_rx"
)
_RATE_HZ, _BANDWIDTH_HZ = 30_720_000, 18_000_000
_SYNTHESISER = "pll", "OUTPUT", "altvoltage0"
_TUNING = "phy", "OUTPUT", "altvoltage0", "frequency"
_PINS = "VCTRL_1", "VCTRL_2", "TR", "TX_SW"
_AT_BOOT = {
    **{(label, "label"): label for label in WIRING},
    **{(label, "bias_mem_enable"): "1" for label in WIRING},
    **{("gpio", "OUTPUT", f"voltage{k}", "label"): name for k, name in enumerate(_PINS)},
    (*_SYNTHESISER, "frequency"): "3000000000",
    (*_SYNTHESISER, "ramp_mode"): "disabled",
    (*_SYNTHESISER, "ramp_mode_available"): "disabled continuous_sawtooth",
    ("phy", "INPUT", "voltage0", "sampling_frequency"): str(_RATE_HZ),
    ("phy", "INPUT", "voltage0", "rf_bandwidth"): str(_BANDWIDTH_HZ),
    _TUNING: "2400000000",
}
_DOCTYPE = """<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [
<!ELEMENT context (device)*><!ELEMENT device (channel | attribute)*>
<!ELEMENT channel (scan-element?, attribute*)><!ELEMENT attribute EMPTY>
<!ELEMENT scan-element EMPTY>
<!ATTLIST context name CDATA #REQUIRED><!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED>
<!ATTLIST channel id CDATA #REQUIRED type (input|output) #REQUIRED>
<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>
<!ATTLIST attribute name CDATA #REQUIRED>]>"""


def _context():
    def attributes(names):
        return "".join(f'<attribute name="{name}"/>' for name in names.split())

    def channels(count, inside, kind="input", stem="voltage"):
        return "".join(
            f'<channel id="{stem}{k}" type="{kind}">{inside.format(k)}</channel>'
            for k in range(count)
        )

    path = attributes("phase hardwaregain attenuation powerdown")
    chip = channels(4, path) + channels(4, path, "output") + attributes(_CHIP_ATTRIBUTES)
    samples = '<scan-element index="{}" format="le:S12/16&gt;&gt;0"/>'
    radio = channels(
        2, attributes("gain_control_mode hardwaregain sampling_frequency rf_bandwidth")
    )
    synthesiser = attributes("frequency powerdown ramp_mode ramp_mode_available")
    devices = [(label, "adar1000", chip) for label in WIRING] + [
        ("phy", "ad9361-phy", radio + channels(1, attributes("frequency"), "output", "altvoltage")),
        ("pll", "adf4159", channels(1, synthesiser, "output", "altvoltage")),
        ("gpio", "one-bit-adc-dac", channels(len(_PINS), attributes("label raw"), "output")),
        ("adc", "cf-ad9361-lpc", channels(4, samples)),
        ("dac", "cf-ad9361-dds-core-lpc", channels(4, samples, "output")),
    ]
    body = "".join(f'<device id="{a}" name="{b}">{c}</device>' for a, b, c in devices)
    return f'{_DOCTYPE}<context name="local">{body}</context>'.encode()


class _Served:
    """`answer(line, file)` gives the reply to a line, or None to hang up."""

    def __init__(self):
        owner = self

        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                owner.connections += 1
                try:
                    for line in self.rfile:
                        if (reply := owner.answer(line.decode().strip(), self.rfile)) is None:
                            return
                        self.wfile.write(reply)
                except ConnectionError:
                    pass

        self.connections = 0
        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class Board(_Served):
    """A CN0566: two ADAR1000s whose phases are anything, and a Pluto with an input for each.

    The source is a tone `power_db` over one element's noise, at `az_deg`, and `range_wavelengths`.
    It is heard only once the board is biased and tuned. `law` gives an `rx_gain`'s amplitude.
    """

    def __init__(self, seed=0, wiring=WIRING, phase_sign=1, law=lambda gain: gain / 127):
        self.law, self.beacon_hz, self._oscillator_hz = law, 10.5e9, 12e9
        self._rng = rng = np.random.default_rng(seed)
        self.responses = 10 ** (rng.normal(0, 1, 8) / 20) * phasors(rng.random(8))
        self.responses /= np.sqrt(np.mean(np.abs(self.responses) ** 2))
        self.positions = np.outer(np.arange(8) / 2 - 1.75, (1, 0, 0))
        self.az_deg, self.power_db, self.range_wavelengths = 0.0, 30.0, 1e7
        self._wiring, self._phase_sign = wiring, phase_sign
        self.values = dict(_AT_BOOT)
        self.latched, self.written = {}, []
        self.writes_until_it_hangs_up = None
        super().__init__()

    def rig_file(self, path, receiver=None, more=""):
        uri = f'uri = "ip:127.0.0.1:{self.port}"'
        receiver = receiver or f'driver = "pluto"\n{uri}\nsettle_ms = 0'
        beamformer = f'driver = "adar1000"\n{uri}\nboard = "cn0566"\n{more}'
        path.write_text(f"[beamformer]\n{beamformer}\n[receiver]\n{receiver}\n")
        return path

    def _is_biased(self, label):
        settings = {"bias_mem_enable": "0", "bias_current_rx_lna": "8", "bias_current_rx": "22"}
        return all(self.values.get((label, name)) == value for name, value in settings.items())

    def _intermediate_hz(self):
        is_mixed = self.values.get(("gpio", "OUTPUT", "voltage0", "raw")) == "1"
        return self._oscillator_hz - self.beacon_hz if is_mixed else 0.0

    def excited(self):
        """Phases and gains wait for the latch. An enable acts at once."""
        closed, factors = np.zeros(8, bool), np.zeros(8, complex)
        for label, elements in self._wiring.items():
            for channel, element in enumerate(elements):
                key = label, "INPUT", f"voltage{channel}"
                closed[element] = self.values.get((*key, "powerdown")) == "0"
                gain, phase_deg, is_through = (
                    float(self.latched.get((*key, name), 0))
                    for name in ("hardwaregain", "phase", "attenuation")
                )
                size = self.law(gain) * (1 if is_through else 0.1) * self._is_biased(label)
                factors[element] = size * np.exp(1j * self._phase_sign * np.radians(phase_deg))
        return Excited(Circuit(self.responses), CircuitSetting(closed, factors=factors))

    def wave(self, az_deg=None):
        source = self.range_wavelengths * unit_vectors(self.az_deg if az_deg is None else az_deg, 0)
        paths = np.linalg.norm(source - self.positions, axis=1)
        return phasors(self.range_wavelengths - paths) * self.range_wavelengths / paths

    def level_db(self, chips=tuple(WIRING)):
        """At the outputs of some chips, through a combiner."""
        weights = self.excited().weights(1.0)
        elements = [element for label in chips for element in self._wiring[label]]
        heard = 10 ** (self.power_db / 10) * abs(self.wave()[elements] @ weights[elements]) ** 2
        is_in_band = abs(self._intermediate_hz() - 2.2e9) < 0.1e9
        noise = np.sum(np.abs(weights[elements]) ** 2)
        return 10 * np.log10(noise + heard * is_in_band + 1e-9)

    def loss_to_mvdr_db(self, scan_deg):
        """Of the SINR with what is latched, beside the best that any weights give."""
        target, jammer = (self.wave(each) for each in (scan_deg, None))
        covariance = np.eye(8) + 10 ** (self.power_db / 10) * np.outer(jammer, jammer.conj())
        best = (target.conj() @ np.linalg.solve(covariance, target)).real
        return (
            10 * np.log10(best / abs(target @ self.excited().weights(1.0)) ** 2) + self.level_db()
        )

    def _samples(self, count):
        weights = self.excited().weights(1.0)
        offset_hz = self._intermediate_hz() - float(self.values[_TUNING])
        tone = phasors(offset_hz / _RATE_HZ * np.arange(count)) * (
            abs(offset_hz) < _BANDWIDTH_HZ / 2
        )
        tone *= 10 ** (self.power_db / 20)
        inputs = []
        for elements in map(list, self._wiring.values()):
            noise = self._rng.normal(size=2 * count).view(complex) * np.linalg.norm(
                weights[elements]
            )
            inputs.append(tone * (self.wave()[elements] @ weights[elements]) + noise / 2**0.5)
        counts = _NOISE_COUNTS * np.column_stack(inputs).astype(complex).view(float)
        return np.rint(counts).clip(-2048, 2047).astype("<i2").tobytes()

    def answer(self, line, file):
        match line.split():
            case ["PRINT"]:
                return _counted(_context())
            case ["VERSION"]:
                return b"0.24.v0.24  \n"
            case ["TIMEOUT" | "OPEN" | "CLOSE" | "SET", *_]:
                return b"0\n"
            case ["READ", *key]:
                return _counted(self.values.get(tuple(key), "0").encode() + b"\0")
            case ["WRITE", *key, size]:
                return self._write(tuple(key), file.read(int(size)))
            case ["READBUF", _, size]:
                return f"{size}\n0000000f\n".encode() + self._samples(int(size) // 8)
            case ["EXIT"]:
                return None
            case []:
                return b""
        return b"-22\n"

    def _write(self, key, value):
        if self.writes_until_it_hangs_up is not None:
            self.writes_until_it_hangs_up -= 1
            if self.writes_until_it_hangs_up < 0:
                self.writes_until_it_hangs_up = None
                return None
        self.values[key] = value.rstrip(b"\0").decode()
        self.written.append((*key, self.values[key]))
        if key == (*_SYNTHESISER, "powerdown"):  # it loads the other registers
            self._oscillator_hz = 4 * float(self.values[*_SYNTHESISER, "frequency"])
        if key[1] == "rx_load_spi":
            self.latched |= {k: v for k, v in self.values.items() if k[0] == key[0]}
        return f"{len(value)}\n".encode()


def _counted(data):
    return f"{len(data)}\n".encode() + data + b"\n"


class Meter(_Served):
    """A SCPI power meter. Each of `mishaps` is a function that gives one query's answer."""

    def __init__(self, level_db):
        self._level_db, self.mishaps, self.commands = level_db, [], []
        super().__init__()

    def section(self, timeout_ms=2000):
        resource = f"TCPIP::127.0.0.1::{self.port}::SOCKET"
        return (
            f'driver = "scpi"\nresource = "{resource}"\nsettle_ms = 0\n'
            f'timeout_ms = {timeout_ms}\nsetup = ["UNIT:POW DBM"]'
        )

    def answer(self, line, _file):
        self.commands.append(line)
        if line != "READ?" or "INIT:CONT OFF" not in self.commands:  # it boots running freely
            return b""
        return self.mishaps.pop(0)() if self.mishaps else f"{self._level_db():+.6E}\n".encode()
