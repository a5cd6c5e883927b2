"""The table of moves: from one setting, what each flip of a switch and each step of a code does.

Every search takes its moves from here, and so none of them knows of leakage, uneven states or
coupling. With coupling a single move is exact, and two flips of neighbours add up only nearly. So
a search makes the table again after each check.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtp.antenna.directions import direction_rows
from dtp.antenna.feed import STEERED, Codes, Excitation
from dtp.antenna.pattern import Pattern
from dtp.base.arrays import Bools, Complexes, Floats, Ints
from dtp.search.bac import UNCHANGED, FieldSource
from dtp.search.kernels.flips import CodeSteps

MOST_TRIM_LOSS_DB = 0.45
"""The gain that a search may give up to phase trim."""


class Devices(NamedTuple):
    """The codes that may move. A device is one element's phase shifter, or its attenuator."""

    elements: Ints
    is_phase: Bools
    factors: Complexes
    """The factors on the element's drive, by device and state.

    The middle state is the present one.
    """
    lowest: Ints
    highest: Ints

    @property
    def middle(self) -> int:
        return self.factors.shape[1] // 2


class MoveList(NamedTuple):
    """Flips or steps of codes, each of which may be taken or left, in any number."""

    members: Ints
    """The elements, by rank and move; -1 where a move has fewer."""
    changes: Complexes
    """The changes of those elements' drives."""
    fields: Floats
    """What each adds to the field, by move, component and direction."""
    beams: Floats
    """What each adds to the beam's amplitude."""
    counts: Ints
    """What each adds to the number of elements on."""
    crosstalk: Floats | None = None
    """The fraction of one move's power that another changes, by move and move."""


class Moves:
    """The moves from the setting whose sum pattern is `pattern`.

    Fields are in the source's unit.
    """

    def __init__(self, source: FieldSource, pattern: Pattern, excitation: Excitation) -> None:
        self.source = source
        self.pattern = pattern
        self.excitation = excitation
        self._feed = source.goal.feed
        self.is_plain = not (excitation.codes.are_set or excitation.ports)
        """Whether the source's own fields and shares are those of the flips."""
        self.on_drive: Complexes = excitation.steering.drive
        """Each element's drive when it is on."""
        if excitation.codes.are_set:
            self.on_drive = self.on_drive * self.factors

    @cached_property
    def factors(self) -> Complexes:
        """The factor that the codes put on each element's drive."""
        return self._feed.factors(self.excitation.steering, self.excitation.codes)

    @classmethod
    def of(cls, source: FieldSource, on: Bools, codes: Codes = STEERED) -> "Moves":
        """Return the moves from a setting that has not been measured."""
        goal = source.goal
        excitation = goal.excite(on, codes)
        return cls(source, Pattern(goal.antenna, excitation.weights, goal.scan), excitation)

    def field(self, directions: Floats) -> Floats:
        """Return the present field, by component and direction."""
        return self.source.total(self.pattern.field, self.excitation, directions)

    def beam(self, bits: Bools) -> float:
        if self.is_plain:
            return float(self.source.beam(bits))
        return max(self.pattern.beam_power**0.5 / self.source.unit, 1e-3)

    @cached_property
    def beam_terms(self) -> Complexes:
        """The field that a drive of 1 at each element adds to the beam. Its real part counts."""
        goal = self.source.goal
        ones = np.ones(goal.geometry.size, np.complex64)
        fields = goal.geometry.element_fields(ones, direction_rows(*goal.scan_uv))[0]
        beam = fields @ self.excitation.weights.astype(np.complex64)
        along = beam.conj() / np.float32(np.linalg.norm(beam) * self.source.unit + 1e-30)
        return self.by_drive(along @ fields)

    def by_drive(self, rows: Complexes) -> Complexes:
        """Convert from factors on the radiating weights to those on the drives."""
        ports = self.excitation.ports
        return rows if ports is None else ports.by_drive(rows)

    # Switches

    def switching(self, view: Excitation, factors: Complexes = UNCHANGED) -> Complexes:
        """Return each element's drive when on, less that when off; or what has the same effect."""
        if view.ports is None:
            return self.on_drive * (factors * self.source.switched)
        if view is self.excitation and factors is UNCHANGED:
            return self._own_switching
        return self._switching(view, factors)

    @cached_property
    def _own_switching(self) -> Complexes:
        return self._switching(self.excitation, UNCHANGED)

    def _switching(self, view: Excitation, factors: Complexes) -> Complexes:
        assert view.ports
        on_drive = self.on_drive * factors
        flipped = on_drive * np.where(view.on, np.float32(self._feed.leakage), np.float32(1))
        changes = view.ports.flips(view.drive, flipped)
        return np.where(view.on, -changes, changes)

    def flip_fields(self, directions: Floats, chosen: Ints) -> Floats:
        """Return the fields of flips, on less off, by direction, component and chosen gene."""
        members = self.source.genes.members.take(chosen, 1)
        return self.source.grouped(directions, members, self.excitation, self.switching)

    def flip_beams(self, chosen: Ints) -> Floats:
        if self.is_plain:
            return self.source.beam_fractions[chosen]
        fractions = np.multiply(self.beam_terms, self.switching(self.excitation)).real
        return self.source.genes.gather(fractions)[chosen].astype(np.float32)

    def listed_flips(self, directions: Floats, chosen: Ints) -> MoveList:
        """Return the flips of the `chosen` genes, each away from its present state."""
        genes = self.source.genes
        signs = np.where(genes.contract(self.excitation.on)[chosen], np.float32(-1), np.float32(1))
        members = genes.members[:, chosen]
        return MoveList(
            members,
            self.switching(self.excitation)[members] * signs * (members >= 0),
            np.ascontiguousarray((self.flip_fields(directions, chosen) * signs).T),
            (self.flip_beams(chosen) * signs).astype(np.float32),
            genes.sizes[chosen] * signs.astype(np.int64),
            self._crosstalk(chosen),
        )

    def _crosstalk(self, chosen: Ints) -> Floats | None:
        """Return |Γ S|² between the chosen genes, if their switches reflect."""
        coupling = self._feed.coupling
        if not (coupling and coupling.off_reflection):
            return None
        members = self.source.genes.members[:, chosen]
        powers = np.pad(np.abs(coupling.off_reflection * coupling.s) ** 2, (0, 1))
        between = powers[members].sum(axis=0)[:, members].sum(axis=1) / len(members)
        np.fill_diagonal(between, 0)
        return between.astype(np.float32)

    # Codes

    @property
    def trim_loss_db(self) -> float:
        """The approximate loss that phase trims cause: -20 log10 of their mean cosine."""
        cosines = np.cos(np.angle(self.factors[self.excitation.on]))
        return float(-20 * np.log10(max(cosines.sum() / max(len(cosines), 1), 1e-9)))

    def drive_fields(
        self, directions: Floats, elements: Ints, fractions: Complexes | None = None
    ) -> Floats:
        """Return the field of each of these elements, by direction, component and element.

        It is for the element on, or for these `fractions` of that.
        """
        return self.source.grouped(
            directions,
            elements[None],
            self.excitation,
            lambda _, factors: self.on_drive * factors,
            fractions,
        )

    def listed_steps(
        self, directions: Floats, devices: Devices, which: Ints, steps: Ints
    ) -> MoveList:
        """Return the moves of the devices `which`, whose elements are on, by `steps` each."""
        elements = devices.elements[which]
        now = devices.middle
        fractions = devices.factors[which, now + steps] / devices.factors[which, now] - 1
        changes = self.on_drive[elements] * fractions
        return MoveList(
            elements[None],
            changes[None],
            np.ascontiguousarray(self.drive_fields(directions, elements, fractions).T),
            (self.beam_terms[elements] * changes).real.astype(np.float32),
            np.zeros(len(elements), np.int64),
        )

    def code_steps(self, directions: Floats, devices: Devices, chosen: Ints) -> CodeSteps:
        """Return the devices for a walk that steps them many times, and may flip the `chosen`
        genes.

        A trim of φ takes |b| (1 - cos φ) from the beam, where b is the element's part of it.
        """
        genes = self.source.genes
        on = self.excitation.on
        has_both_kinds = devices.is_phase[0] != devices.is_phase[-1]
        elements = devices.elements[: len(devices.elements) // (1 + has_both_kinds)]
        beams = self.beam_terms * self.on_drive
        losses = np.abs(beams) * (1 - (self.factors / np.abs(self.factors)).real)
        allowed = self.beam(genes.contract(on)) * (10 ** (MOST_TRIM_LOSS_DB / 20) - 1)
        allowed -= float(losses @ on)
        by_state = np.zeros(devices.factors.shape, np.float32)
        if self._feed.attenuator is None:  # with gain codes, the taper decides the gain
            by_state[:] = np.abs(beams[elements, None]) * (1 - np.cos(np.angle(devices.factors)))
            allowed += float(losses[elements] @ on[elements])
        places = np.full(max(genes.count, 1), -1)
        places[chosen] = np.arange(len(chosen))
        return CodeSteps(
            np.full(len(devices.elements), devices.middle),
            devices.factors,
            devices.lowest,
            devices.highest,
            np.where(genes.free[devices.elements], places[genes.gene_of[devices.elements]], -1),
            self.drive_fields(directions, elements),
            beams[elements].astype(np.complex64),
            by_state,
            allowed,
        )

    def codes_after(self, devices: Devices, steps: Ints) -> Codes:
        """Return the codes, with each device moved by so many steps."""
        feed = self._feed

        def moved(indices: Ints | None, which: Bools) -> Ints | None:
            if not which.any():
                return indices
            indices = np.zeros(feed.size, np.int64) if indices is None else indices.astype(np.int64)
            indices[devices.elements[which]] += steps[which]
            return indices

        trim, attenuation = self.excitation.codes
        codes = Codes(moved(trim, devices.is_phase), moved(attenuation, ~devices.is_phase))
        if feed.shifter and feed.hardware.gain_states:  # a gain step moves the range of trim
            return feed.within_the_trim(self.excitation.steering, codes)
        return codes

    def _gain_step_factors(self, attenuations: Ints, elements: Ints) -> Complexes:
        """Return the factors of gain codes, by step and element.

        With no trim to move, each includes the phase code that makes up for its phase.
        """
        feed, steering = self._feed, self.excitation.steering
        if feed.trims or not (feed.shifter and feed.hardware.gain_states):
            return feed.gain_factors(attenuations, elements)
        whole = np.zeros((len(attenuations), feed.size), np.int64)
        whole[:, elements] = attenuations
        by_step = (feed.within_the_trim(steering, Codes(None, each)) for each in whole)
        return np.array([feed.factors(steering, codes)[elements] for codes in by_step])

    def devices(self, elements: Ints, reach: int) -> Devices:
        """Return the code steps of these elements, each within `reach` steps of where it is."""
        feed = self._feed
        steering = self.excitation.steering
        codes = self.excitation.codes
        steps = np.arange(-reach, reach + 1)[:, None]
        parts: list[tuple[bool, Complexes, Ints, Ints]] = []
        if feed.trims:
            now = np.zeros_like(elements) if codes.trim is None else codes.trim[elements]
            lowest, highest = (
                end[elements] - now for end in feed.trim_range(steering, codes.attenuation)
            )
            parts.append(
                (True, feed.phase_factors(steering, now + steps, elements), lowest, highest)
            )
        if feed.attenuator:
            now = (
                np.zeros_like(elements)
                if codes.attenuation is None
                else codes.attenuation[elements]
            )
            last = feed.attenuator.state_count - 1
            by_step = self._gain_step_factors((now + steps).clip(0, last), elements)
            parts.append((False, by_step, -now, last - now))
        is_phase, factors, lows, highs = zip(*parts, strict=True)
        return Devices(
            np.tile(elements, len(parts)),
            np.repeat(is_phase, len(elements)),
            np.ascontiguousarray(np.hstack(factors).T),
            reach + np.concatenate(lows).clip(-reach, 0),
            reach + np.concatenate(highs).clip(0, reach),
        )
