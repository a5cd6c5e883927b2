"""Touchstone files, and the coupling between an array's ports that one gives."""

import io
import logging
import re
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from dtp.antenna.coupling import MAX_PORTS, PASSIVE_NORM, Coupling
from dtp.antenna.states import bracket
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.base.errors import InputError
from dtp.formats.patterns.grid import hertz_in_words
from dtp.formats.sheets import joining
from dtp.formats.sheets.cells import plain
from dtp.formats.text.decoding import read_text
from dtp.formats.text.foreign import TOUCHSTONE, refuse_foreign

log = logging.getLogger(__name__)
Reference = float | Literal["file"] | None
"""The feed's impedance in ohms. None is 50, unless a solver gives its ports' own."""
_USUAL_OHMS = 50.0
_MOST_MEGABYTES = 256
_MOST_KEPT_VALUES = 1 << 23  # past this, only the frequencies about the band are kept
_COARSE = 0.1  # of S, from the nearest frequency that the file has
_STRAIGHT_RAD = 0.15  # a chord across this turn is 0.02 dB short of the arc
_NOISE = 0.005  # of an analyser's S
_NOT_RECIPROCAL = 0.25  # |S - Sᵀ| over all the coupling; calibrated measurements are far below
_NEAR = 0.02  # of a frequency
_OPTIONS = re.compile(r"^[ \t]*#[^!\n]*", re.M)
_MIXED_MODES = re.compile(r"^[ \t]*\[mixed-mode order\]([^!\n]*)", re.M | re.I)
_PORT_COUNT = re.compile(r"^[ \t]*\[number of ports\]\s*(\d+)", re.M | re.I)


class Network(NamedTuple):
    path: Path
    frequencies_hz: Floats
    s: Complexes
    """The single-ended S-parameters, by frequency, port and port."""
    names: list[str]
    """Empty unless every port has one."""
    note: str

    def needed(self, frequency_hz: float | None, band: tuple[float, float]) -> tuple[Floats, Bools]:
        """Return the network's frequencies over the array's, and which of them the band needs."""
        return needed_frequencies(self.path, self.frequencies_hz, frequency_hz, band)


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.([syzgh]\d+p|ts)", path.suffix, re.I))


def needed_frequencies(
    path: Path, known_hz: Floats, frequency_hz: float | None, band: tuple[float, float]
) -> tuple[Floats, Bools]:
    """Return a file's frequencies over the array's, and those that interpolate the band."""
    listed = " to ".join(map(hertz_in_words, sorted({known_hz[0], known_hz[-1]})))
    if frequency_hz is None and len(known_hz) > 1:
        raise InputError(f"{path}: covers {listed}; choose with array.frequency_hz")
    frequency_ratios = (
        known_hz / (frequency_hz or known_hz[0] or 1.0) if known_hz[-1] else np.ones(1)
    )
    if (
        frequency_hz
        and not (1 - _NEAR) * frequency_ratios[0] <= 1 <= (1 + _NEAR) * frequency_ratios[-1]
    ):
        raise InputError(
            f"{path}: is for {listed}, and the spec's frequency is {hertz_in_words(frequency_hz)}; "
            "export it at that one, or correct array.frequency_hz"
        )
    if band[0] < (1 - _NEAR) * frequency_ratios[0] or band[1] > (1 + _NEAR) * frequency_ratios[-1]:
        log.warning("%s: is for %s; the rest of the band takes its nearest frequency", path, listed)
    is_needed = (np.append(frequency_ratios[1:], np.inf) > band[0]) & (
        np.append(0, frequency_ratios[:-1]) < band[1]
    )
    return frequency_ratios, is_needed


def read_network(path: Path, reference: Reference = None) -> Network:
    """Read a Touchstone file.

    Only scikit-rf's parser is used, as its `Network` would first try to unpickle the file.
    """
    from skrf.io.touchstone import Touchstone  # slow to import
    from skrf.network import renormalize_s

    text = plain(read_text(path, _MOST_MEGABYTES))
    refuse_foreign(path, text, besides=TOUCHSTONE)
    counted = _PORT_COUNT.search(text) or re.fullmatch(r"\.[syzgh](\d+)p", path.suffix, re.I)
    if not counted:
        raise InputError(
            f"{path}: a Touchstone file's name ends in its count of ports, as in .s16p"
        )
    if not 1 <= (ports := int(counted[1][:9])) <= MAX_PORTS:
        raise InputError(f"{path}: has {ports:,} ports; dtp takes 1 to {MAX_PORTS:,}")
    modes = _MIXED_MODES.search(text)
    text, option_ohms = _with_plain_options(path, _MIXED_MODES.sub("", text), ports)
    file = io.StringIO(text)
    file.name = "network.ts" if _PORT_COUNT.search(text) else f"network.s{ports}p"
    try:
        with warnings.catch_warnings(action="ignore"):
            read = Touchstone(file)
    except Exception as error:  # on a damaged file, it raises many kinds
        raise InputError(
            f"{path}{_bad_line(text)}: is not a complete Touchstone file of {ports} ports "
            f"({str(error)[:80]})"
        ) from None
    if not (len(read.f) and np.isfinite(read.s).all() and (np.diff(read.f) > 0).all()):
        raise InputError(f"{path}: should have finite values, at one or more rising frequencies")
    s = _single_ended(path, read.s, modes[1].split()) if modes else read.s
    ohms = np.asarray(read.z0) * option_ohms
    note = (
        f"{path.name}: {ports} ports at {len(read.f)} frequenc{'y' if len(read.f) == 1 else 'ies'}"
    )
    is_own = reference == "file" or (reference is None and read.has_hfss_port_impedances)
    wanted = float(reference) if isinstance(reference, float | int) else _USUAL_OHMS
    if not is_own and not np.allclose(ohms, wanted):
        if not (ohms.real > 0).all():
            raise InputError(f"{path}: its reference impedances should be above 0")
        # The two definitions of a wave differ only where a reference is complex.
        s = renormalize_s(s, ohms, wanted, "power", read.s_def or "power")
        note += f", converted to {wanted:g} ohms"
        if reference is None and read.parameter == "s":
            log.warning(
                "%s: is not referenced to 50 ohms, and is converted to that. If the feed has "
                "another impedance, set hardware.reference_ohms",
                path,
            )
    names = [name.strip() for name in read.port_names or ()]
    return Network(path, read.f, s, names if all(names) else [], note)


def _with_plain_options(path: Path, text: str, ports: int) -> tuple[str, Floats]:
    """Return the option line in the order that scikit-rf expects, and each port's ohms that are
    taken out.

    Version 1 gives Y, G and H normalised, and scikit-rf scales them all as if they were Z. Version
    1.1 may give a reference for each port, and scikit-rf reads only the first.
    """
    if not (line := _OPTIONS.search(text)):
        raise InputError(f"{path}: has no option line, such as '# GHz S MA R 50'")
    words = line[0].lower().replace("#", " ").replace(",", ".")
    unit, parameter, form, ohms = (
        found[1] if (found := re.search(rf"(?<!\S){pattern}(?!\S)", words)) else default
        for pattern, default in (
            ("([kmg]?hz)", "ghz"),
            ("([syzgh])", "s"),
            ("(ma|db|ri)", "ma"),
            (r"r((?:\s+\d+\.?\d*(?:e[-+]?\d+)?)+)", "50"),
        )
    )
    references = np.array(ohms.split(), float)
    if len(references) not in (1, ports):
        raise InputError(
            f"{path}: its option line has {len(references)} references for {ports} ports"
        )
    is_taken_out = len(references) > 1 or (parameter != "s" and not _PORT_COUNT.search(text))
    head = f"{text[: line.start()]}# {unit} {parameter} {form} r {1 if is_taken_out else ohms}"
    body = text[line.end() :]
    if "," in body and "." not in re.sub("!.*", "", body[:20_000]):  # decimal commas
        body = re.sub(r"(?m)^[^!\n]+", lambda data: data[0].replace(",", "."), body)
    return head + body, references if is_taken_out else np.ones(1)


def _bad_line(text: str) -> str:
    found = re.search(r"(?m)^[ \t]*(?![!#\[\s])[-+.\d \teE]*[^-+.\d \teE!\n]", text)
    return f", line {text.count(chr(10), 0, found.start()) + 1}" if found else ""


def _single_ended(path: Path, s: Complexes, modes: list[str]) -> Complexes:
    """Convert mixed-mode parameters: S = Mᵀ S' M, where a row of M gives a mode's wave from the
    ports'."""
    to_modes = np.zeros((s.shape[1],) * 2)
    try:
        for row, mode in zip(to_modes, modes, strict=True):
            ports = [int(number) - 1 for number in mode[1:].split(",")]
            row[ports] = {"s": [1], "d": [0.5**0.5, -(0.5**0.5)], "c": [0.5**0.5] * 2}[
                mode[0].lower()
            ]
    except (ValueError, KeyError, IndexError):
        raise InputError(f"{path}: its [Mixed-Mode Order] is not understood") from None
    return to_modes.T @ s @ to_modes


def _ports_of_the_elements(network: Network, element_keys: joining.ElementKeys) -> Ints:
    """Return each element's port.

    Port k + 1 is element k, unless the names say otherwise. Other ports are taken as matched.
    """
    path = network.path
    size = len(element_keys.positions)
    ports = network.s.shape[1]
    place_of = {joining.key_of(name): k for k, name in enumerate(network.names)}
    for labels in element_keys.label_sets:
        if set(keys := [*map(joining.key_of, labels)]) <= place_of.keys():
            if ports > size:
                log.warning(
                    "%s: has %d ports for %d elements; the others are taken as matched",
                    path,
                    ports,
                    size,
                )
            return np.array([place_of[key] for key in keys])
    if ports != size:
        raise InputError(f"{path}: has {ports} ports, and the array has {size} elements")
    numbers = joining.numbers_of([re.sub(r"(:1|_T1)$", "", name) for name in network.names])
    if numbers and len(set(numbers)) == size:
        own = next(filter(None, map(joining.numbers_of, element_keys.label_sets)), range(size))
        return np.argsort(numbers)[np.argsort(np.argsort(own))]
    if network.names or not all(map(joining.runs_in_order, element_keys.label_sets)):
        log.warning(
            "%s: does not name its ports as the array names its elements, so port k + 1 is taken "
            "as element k, in the order of the array's rows",
            path,
        )
    return np.arange(size)


def read_coupling(
    path: Path, element_keys: joining.ElementKeys, band: tuple[float, float], reference: Reference
) -> tuple[Coupling, str]:
    """Read the coupling, with matched switches. Also returns what was read, in words."""
    network = read_network(path, reference)
    order = _ports_of_the_elements(network, element_keys)
    frequency_ratios, is_kept = network.needed(element_keys.origin.frequency_hz, band)
    if (
        len(frequency_ratios) * len(order) ** 2 <= _MOST_KEPT_VALUES
    ):  # a trigger may ask for any of them
        is_kept = is_kept | ((frequency_ratios > 0.25) & (frequency_ratios < 4))
    matrices, frequency_ratios = network.s[np.ix_(is_kept, order, order)], frequency_ratios[is_kept]
    _check_frequency_step(path, matrices, frequency_ratios)
    matrices, frequency_ratios = _with_frequencies_between(matrices, frequency_ratios)
    coupling = Coupling(np.ascontiguousarray(matrices, np.complex64), frequency_ratios)
    _check_reciprocity(path, coupling.s)
    if (norm := _norm(coupling.s)) > PASSIVE_NORM:
        log.warning(
            "%s: is not passive: it returns up to %.2f times the power that it is given, so levels "
            "that rest on it may be wrong. Check its format and its reference",
            path,
            norm**2,
        )
    is_reordered = (order != np.arange(len(order))).any()
    return coupling, network.note + ", matched to the elements by name" * bool(is_reordered)


def _turns_rad(matrices: Complexes) -> Floats:
    """Return how far S as a whole turns in phase from each frequency to the next, as a cable makes
    it."""
    return np.abs(np.angle([np.vdot(low, high) for low, high in pairwise(matrices)]))


def _with_frequencies_between(
    matrices: Complexes, frequency_ratios: Floats
) -> tuple[Complexes, Floats]:
    """Add frequencies wherever S turns so far that the straight line between two falls short.

    scikit-rf interpolates their magnitudes and their unwrapped phases.
    """
    pieces = np.ceil(_turns_rad(matrices) / _STRAIGHT_RAD).astype(int).clip(1)
    if pieces.max(initial=1) == 1:
        return matrices, frequency_ratios
    import skrf

    added = [
        np.linspace(low, high, count + 1)
        for (low, high), count in zip(pairwise(frequency_ratios), pieces, strict=True)
    ]
    finer = np.concatenate(added)
    finer = finer if len(finer) * matrices[0].size <= _MOST_KEPT_VALUES else frequency_ratios
    finer = np.unique(np.append(finer, np.clip(1.0, frequency_ratios[0], frequency_ratios[-1])))
    coarse = skrf.Network(frequency=skrf.Frequency.from_f(frequency_ratios, unit="hz"), s=matrices)
    wanted = skrf.Frequency.from_f(finer, unit="hz")
    return coarse.interpolate(wanted, coords="polar", kind="linear").s, finer


def _check_frequency_step(path: Path, matrices: Complexes, frequency_ratios: Floats) -> None:
    low, high, fraction = bracket(frequency_ratios, 1.0)
    if (step := np.abs(matrices[high] - matrices[low]).max()) * min(
        fraction, 1 - fraction
    ) > _COARSE:
        log.warning(
            "%s: S changes by %.2f between the two frequencies about the array's, so what lies "
            "between is uncertain; export it at array.frequency_hz",
            path,
            step,
        )


def _check_reciprocity(path: Path, s: Complexes) -> None:
    """Check that S = Sᵀ, as for any antenna.

    Otherwise the file may be half empty, or hold amplifiers.
    """
    apart = np.abs(s - s.T)
    between_ports = np.linalg.norm(s - np.diag(s.diagonal()))
    if apart.max() > _NOISE and np.linalg.norm(apart) > _NOT_RECIPROCAL * between_ports:
        first, second = np.unravel_index(apart.argmax(), apart.shape)
        log.warning(
            "%s: is not reciprocal: S between the elements %d and %d differs by %.2f with the "
            "direction. It is used as it is; check that both halves were measured, at the antennas",
            path,
            first,
            second,
            apart.max(),
        )


def _norm(s: Complexes) -> float:
    """Return the largest singular value by the power method, as a whole SVD takes seconds."""
    x: Complexes = np.random.default_rng(0).normal(size=(len(s), 4)).astype(np.complex64)
    for _ in range(40):
        x = ((s @ x).conj().T @ s).conj().T
        x /= np.linalg.norm(x, axis=0) + 1e-30
    return float(np.linalg.norm(s @ x, axis=0).max())
