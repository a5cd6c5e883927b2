"""Specs with any combination of features, and each one's levels by a direct sum of its own.

A mix is a set of feature names. It writes its files as a user's tools would, and keeps the true
values, so its levels share no code with dtp.
"""

import numpy as np

import dtp
from dtp.search.methods import Auto
from lookup_tables import build_table
from tests.reference import Reference, unit

HZ = 3e9
PHASE_BITS, GAIN_BITS = 5, 4
SITE_DEG, SITE_DB = (-62, -61), -22
# A mix has at most one feature of each group.
GROUPS = [
    ("plane", "scattered", "turned"),
    ("bent",),
    ("wide",),
    ("cosine", "pattern", "embedded"),
    ("band",),
    ("monopulse",),
    ("phases",),
    ("trim",),
    ("phase_states", "own_phase_states"),
    ("gains",),
    ("gain_states",),
    ("switches",),
    ("calibration", "delays"),
    ("leakage",),
    ("errors",),
    ("broken",),
    ("reflecting", "isolated"),
    ("gain_objective", "fewest_objective", "mask_objective", "power_objective"),
    ("mirror",),
    ("aperture",),
    ("floor",),
    ("keep_out",),
    ("supply",),
    ("always_on",),
    ("null_growth",),
]
NEEDS = {
    "trim": "phases",
    "phase_states": "phases",
    "own_phase_states": "phases",
    "gain_states": "gains",
    "power_objective": "supply",
}
CLASHES = {"mirror": {"scattered", "broken"}, "isolated": {"embedded"}, "aperture": {"broken"}}


def drawn(seed, chance=0.33):
    """A random mix's features."""
    rng = np.random.default_rng(seed)
    features = {str(rng.choice(group)) for group in GROUPS if rng.random() < chance}
    features |= {NEEDS[name] for name in features if name in NEEDS}
    return " ".join(sorted(name for name in features if not CLASHES.get(name, set()) & features))


def _polar(values):
    return np.column_stack([20 * np.log10(np.abs(values)), np.angle(values, deg=True)])


def _write(path, heading, rows):
    lines = (",".join(f"{cell:.10g}" for cell in row) for row in rows)
    path.write_text("\n".join([heading, *lines]) + "\n")
    return str(path)


class Mix:
    def __init__(self, features, folder, seed=0, **sections):
        """`sections` are merged into the spec's."""
        self.has = has = set(features.split())
        has |= {NEEDS[name] for name in has if name in NEEDS}
        self.folder, self._rng = folder, np.random.default_rng(seed)
        self.is_plane = bool(has & {"plane", "scattered", "turned"})
        self.content = {name: {} for name in ("array", "thinning", "accept", "control", "hardware")}
        self._lay_out()
        self._give_patterns()
        self._give_codes()
        self._build()
        self._couple()
        self._set_limits()
        for name, section in sections.items():
            self.content[name] = self.content.get(name, {}) | section
        self.spec = dtp.load_spec(self.content)

    def table(self, name="t.dtp", **options):
        options = {"algorithm": Auto(generations=1), "workers": 1} | options
        return build_table(self.spec, self.folder / name, **options)

    def _random(self, shape, gain_db, phase_deg):
        gains = 10 ** (self._rng.normal(0, gain_db, shape) / 20)
        return gains * np.exp(1j * np.radians(self._rng.normal(0, phase_deg, shape)))

    def _lay_out(self):
        has, (nx, ny) = self.has, (10, 8) if self.is_plane else (42, 1)
        self.size = nx * ny
        self._iy, self._ix = np.divmod(np.arange(self.size), nx)
        pitch = 0.56 if "wide" in has else 0.5
        flat = pitch * (self._ix - (nx - 1) / 2 + 1j * (self._iy - (ny - 1) / 2))
        if "scattered" in has:
            flat = flat + self._rng.uniform(-0.08, 0.08, (self.size, 2)) @ (1, 1j)
        flat = flat * np.exp(0.5j * ("turned" in has))
        heights = -0.4 * (np.abs(flat) / np.abs(flat).max()) ** 2 * ("bent" in has)
        self.positions = np.column_stack([flat.real, flat.imag, heights])
        self.frequency_ratios = (0.99, 1.0, 1.01) if "band" in has else (1.0,)
        array = self.content["array"]
        array |= {"positions": self.positions.tolist(), "frequency_hz": HZ}
        array |= {"band_hz": [0.99 * HZ, 1.01 * HZ]} if "band" in has else {}
        array |= {"monopulse": "az"} if "monopulse" in has else {}

    def _give_patterns(self):
        """A tabulated field is linear in theta, so that interpolating it is exact."""
        self._at_boresight, self._slopes = np.ones(self.size), np.full(self.size, 0.6)
        element = {"cosine": 1} if "cosine" in self.has else None
        if "embedded" in self.has:
            self._at_boresight = self._random(self.size, 0.2, 2)
            self._slopes = 0.6 * self._random(self.size, 0.5, 5)
        if self.has & {"embedded", "pattern", "isolated"} and not element:
            theta = np.arange(0, 91, 30)
            paths = [
                _write(
                    self.folder / f"element_{k}.csv",
                    "theta (deg),phi (deg),gain (dB),phase (deg)",
                    [
                        [angle, phi, *polar]
                        for angle, polar in zip(
                            theta, _polar(top - slope * theta / 90), strict=True
                        )
                        for phi in (0, 90, 180, 270)
                    ],
                )
                for k, (top, slope) in enumerate(zip(self._at_boresight, self._slopes, strict=True))
                if not k or "embedded" in self.has
            ]
            element = {"files": paths} if paths[1:] else {"file": paths[0]}
        self._is_tabulated = bool(element) and "cosine" not in element
        if element:
            self.content["array"]["element"] = element | (
                {"isolated": True} if "isolated" in self.has else {}
            )

    def _give_codes(self):
        has, control = self.has, self.content["control"]
        self._phases = np.exp(2j * np.pi * np.arange(2**PHASE_BITS) / 2**PHASE_BITS)[None]
        self._gains = 10 ** (-0.8 * np.arange(2**GAIN_BITS) / 20)[None] + 0j
        control |= {"phase_bits": PHASE_BITS} if "phases" in has else {}
        control |= {"phase_trim_deg": 35} if "trim" in has else {}
        control |= {"gain_bits": GAIN_BITS, "gain_step_db": 0.8} if "gains" in has else {}
        if has & {"phase_states", "own_phase_states"}:
            rows = self.size if "own_phase_states" in has else 1
            self._phases = self._phases[:, ::-1] * self._random((rows, 2**PHASE_BITS), 0.2, 2)
            self._write_states("phase_states", self._phases)
        if "gain_states" in has:
            self._gains = self._gains * self._random(self._gains.shape, 0.1, 1)
            self._write_states("gain_states", self._gains)

    def _write_states(self, name, values):
        rows = np.column_stack([*np.indices(values.shape).reshape(2, -1), _polar(values.ravel())])
        heading, rows = ("element,code", rows) if len(values) > 1 else ("code", rows[:, 1:])
        path = _write(self.folder / f"{name}.csv", f"{heading},gain_db,phase_deg", rows)
        self.content["hardware"][name] = path

    def _build(self):
        has, hardware = self.has, self.content["hardware"]
        self._responses, self._delays = np.ones(self.size, complex), np.zeros(self.size)
        self.failed, self.stuck_on = ([5, self.size // 2], [9]) if "broken" in has else ([], [])
        if has & {"calibration", "delays", "broken"}:
            if has & {"calibration", "delays"}:
                self._responses = self._random(self.size, 0.5, 40 if "phases" in has else 4)
            marks = [np.isin(np.arange(self.size), each) for each in (self.failed, self.stuck_on)]
            heading = "element,gain_db,phase_deg,failed,stuck_on"
            columns = [np.arange(self.size), _polar(self._responses), *marks]
            self._responses[self.failed] = 0  # a dead element does not leak either
            if "delays" in has:
                self._delays = self._rng.integers(-2, 3, self.size)  # whole periods
                heading, columns = f"{heading},delay_ns", [*columns, self._delays / HZ * 1e9]
            hardware["calibration"] = _write(
                self.folder / "cal.csv", heading, np.column_stack(columns)
            )
        self._leakage = 10 ** (-35 / 20) * ("leakage" in has)
        hardware |= {"leakage_db": -35} if "leakage" in has else {}
        hardware |= {"amplitude_error_db": 0.1, "phase_error_deg": 0.7} if "errors" in has else {}
        self.switches = None
        if "switches" in has:
            self.switches = np.arange(self.size) // 2
            path = _write(self.folder / "wiring.csv", "element,switch", enumerate(self.switches))
            self.content["control"]["switches"] = path

    def _couple(self):
        self._s = np.zeros((self.size, self.size))
        if self.has & {"reflecting", "isolated"}:
            apart = np.linalg.norm(self.positions[:, None] - self.positions, axis=-1)
            self._s = 0.04 * np.exp(-2j * np.pi * apart) / np.maximum(2 * apart, 1) ** 2
            pairs = [[f"{x.real:.9f} {x.imag:.9f}" for x in row] for row in self._s]
            lines = (" ".join(row[k : k + 4]) for row in pairs for k in range(0, self.size, 4))
            path = self.folder / f"array.s{self.size}p"
            path.write_text(f"# HZ S RI R 50\n{HZ} " + "\n".join(lines) + "\n")
            self.content["hardware"] |= {"coupling": str(path), "off_reflection": "open"}

    def _set_limits(self):
        has, thinning, accept = self.has, self.content["thinning"], self.content["accept"]
        accept |= {"psll_db": -12, "notch_db": -26}
        accept |= {"max_gain_loss_db": 2.2} if "floor" in has else {}
        accept |= {"difference_psll_db": -8} if "monopulse" in has else {}
        thinning |= {"symmetry": "mirror"} if "mirror" in has else {}
        thinning |= {"keep_aperture": True} if "aperture" in has else {}
        thinning |= {"always_on": [2, 5]} if "always_on" in has else {}
        thinning |= {"max_null_growth": 1.5} if "null_growth" in has else {}
        if "keep_out" in has:
            accept["keep_out"] = [{"az_deg": SITE_DEG, "el_deg": [0, 0], "depth_db": SITE_DB}]
        self._chips, self._rails = np.arange(self.size) // 2, np.arange(self.size) % 3
        self._rail_cap = int(0.3 * self.size)
        if "supply" in has:
            chips, rails = (
                _write(self.folder / f"{name}s.csv", f"element,{name}", enumerate(groups))
                for name, groups in (("chip", self._chips), ("rail", self._rails))
            )
            groups = [
                {"name": "chip", "file": chips, "awake_w": 1},
                {"name": "rail", "file": rails, "max_on": self._rail_cap},
            ]
            self.content["power"] = {"element_w": 0.25, "groups": groups}
        for objective in ("gain", "fewest", "mask", "power"):
            thinning |= {"objective": objective} if f"{objective}_objective" in has else {}

    # The truth

    def element_fields(self, directions):
        if self._is_tabulated:
            theta = np.arccos(np.clip(directions[..., 2:], -1, 1))
            return self._at_boresight - self._slopes * theta / (np.pi / 2)
        return directions[..., 2] ** ("cosine" in self.has)

    def weights(self, scan, on, phases=None, gains=None, frequency_ratio=1.0, signs=1):
        """That radiate. `scan` is a pair of angles."""
        on, ids = np.array(on, bool), np.arange(self.size)
        drive = np.where(on, 1, self._leakage) * self._responses * signs
        drive = drive * np.exp(-2j * np.pi * self._delays * (frequency_ratio - 1))
        if phases is None:
            drive = drive * np.exp(-2j * np.pi * self.positions @ unit(*scan))
        else:
            drive = drive * self._phases[ids % len(self._phases), np.array(phases)]
        drive = drive if gains is None else drive * self._gains[0, np.array(gains)]
        waves = np.linalg.solve(np.eye(self.size) - ~on[:, None] * self._s, drive)
        return waves - self._s @ waves if "isolated" in self.has else waves

    def references(self, scan, on, phases=None, gains=None, signs=1):
        """One for each frequency."""

        def at(frequency_ratio):
            weights = self.weights(scan, on, phases, gains, frequency_ratio)
            reference = Reference(
                self.positions, 1, scan, self.element_fields, weights, frequency_ratio
            )
            reference.weights = self.weights(scan, on, phases, gains, frequency_ratio, signs)
            return reference

        return [at(frequency_ratio) for frequency_ratio in self.frequency_ratios]

    def notch_db(self, edges_deg, *setting):
        """The worst over the band and the channels."""
        channels = [1, np.sign(self._ix - self._ix.mean())][: 1 + ("monopulse" in self.has)]
        el_deg = edges_deg[2:] if any(edges_deg[2:]) else None
        return max(
            each.sector_db(edges_deg[:2], el_deg)
            for signs in channels
            for each in self.references(*setting, signs=signs)
        )

    def check_sites_and_supply(self, fields, scan, on, phases, gains):
        """Of a design, an entry or a word, whether or not it is acceptable."""
        on = np.array(on, bool)
        if fields.get("blanked"):
            assert np.flatnonzero(on).tolist() == self.stuck_on and not fields["acceptable"]
        elif "keep_out" in self.has:
            assert self.notch_db((*SITE_DEG, 0, 0), scan, on, phases, gains) < SITE_DB + 0.06
        assert "always_on" not in self.has or on[2] or fields.get("blanked")
        if "supply" in self.has:
            assert fields["dc_power_w"] == 0.25 * on.sum() + len(set(self._chips[on]))
            assert np.bincount(self._rails[on], minlength=1).max() <= self._rail_cap

    def psll_db(self, *setting):
        return max(each.psll_db() for each in self.references(*setting)[::2])
