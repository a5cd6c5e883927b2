"""Proofs that no set at all can meet a demand. The lack of one says nothing."""

import math
from typing import NamedTuple

import numpy as np

from dtp.antenna.directions import direction_rows
from dtp.antenna.geometry import SUM
from dtp.antenna.kernels import fields
from dtp.antenna.pattern import Extreme
from dtp.antenna.supply import Supply
from dtp.base.arrays import Floats
from dtp.model.confidence import deepest_notch_db
from dtp.model.limits import Limits
from dtp.model.verdict import APERTURE, BLANKED, COUNT, EIRP, GAIN, SIDELOBES, Verdict

IMPOSSIBLE = "impossible: "
"""How a reason starts if it holds a proof. Tables store it so."""
_FULL_LOBE_POWER = 0.06  # above any ordinary sidelobe of a filled array, where no proof is tried
_LOWEST_PROVEN_DB = -20.0  # where one set is lower, no proof is tried
_NULL_POWER = 1e-6
_PLACES_ON_THE_WAY = (np.arange(1, 65) * (math.sqrt(5) - 1) / 2) % 1  # uneven, so none aliases
_WITHIN_REACH_DB = 3.0  # a notch this far above the errors' floor can usually be had


class Proof(NamedTuple):
    cause: str
    limit: str | None = None
    """The name of the limit that cannot be met. None if the array itself is the cause."""
    instead_db: float | None = None
    """What can be asked in its place."""


def reason(proofs: list[Proof], verdict: Verdict) -> str | None:
    if not (proofs or verdict.lights_a_site):
        return verdict.reason
    causes = f"{IMPOSSIBLE}{'; '.join(proof.cause for proof in proofs)}; " if proofs else ""
    if verdict.lights_a_site:
        return f"{causes}in the best set that was found, {verdict.reason}{BLANKED}"
    return f"{causes}{verdict.reason}"


def find(goal: Limits, verdict: Verdict) -> list[Proof]:
    """Return the limits that no set can meet. The verdict on any one set shows where to look."""
    if not verdict.violations:
        return []
    geometry = goal.geometry
    feed = goal.feed
    if geometry.element.kind:
        lowest = geometry.band[0]
        beams = np.vstack(
            [direction_rows(*goal.scan_uv), direction_rows(*goal.scan.squinted(lowest), lowest)]
        )
        at_centre, at_lowest = geometry.element_power(beams) < _NULL_POWER
        if at_centre:
            return [Proof("the element pattern has a null towards the scan")]
        if at_lowest and math.hypot(*goal.scan_uv) >= lowest:
            return [Proof("at the bottom of the band, the beam squints past the horizon")]
    if len(goal.failed) == geometry.size:
        return [Proof("every element has failed")]
    proofs = {proof.limit: proof for proof in _broken_array(goal) + _beyond_the_filled_array(goal)}
    # The proof of a high level counts on the allowed number of elements being on, each with a
    # field of its own that no other switch, and no attenuator, changes.
    is_plain = not (goal.antenna.dispersive or feed.coupling or feed.attenuator)
    is_plain &= not (feed.trims and feed.hardware.phase_states)
    absolute = {bound.name for bound in goal.bounds if bound.is_absolute}
    for violation in verdict.violations if is_plain and COUNT not in proofs else ():
        name = violation.subject
        where = violation.where
        is_high = where and not violation.lower and where.level_db > _LOWEST_PROVEN_DB
        if (
            where
            and is_high
            and name not in absolute
            and violation.channel == SUM
            and _every_set_passes(goal, where, violation.limit_db, name == SIDELOBES)
        ):
            proofs[name] = Proof(f"{name} {_place(goal, where)}", name)
    for name, sector, limit_db, *_ in goal.notches if feed.variance and not feed.coupling else ():
        if name not in {*proofs, *absolute} and limit_db < (
            floor_db := deepest_notch_db(goal, sector)
        ):
            cause = (
                f"{name} is below the floor of the errors, which allow {floor_db:.1f} dB at best"
            )
            proofs[name] = Proof(cause, name, min(floor_db + _WITHIN_REACH_DB, -1.0))
    return list(proofs.values())


def _broken_array(goal: Limits) -> list[Proof]:
    proofs = []
    fewest, most = goal.active_range
    if (working := goal.antenna.size - len(goal.failed)) < fewest:
        proofs.append(
            Proof(f"only {working} elements work, and at least {fewest} must be on", COUNT)
        )
    if len(goal.stuck_on) > most:
        cause = f"{len(goal.stuck_on)} elements are stuck on, and at most {most} may be on"
        proofs.append(Proof(cause, COUNT))
    if goal.supply:
        proofs += _beyond_the_supply(goal, goal.supply, min(fewest, working))
    if goal.failed and goal.kept_edges & ~goal.working_edges():
        proofs.append(Proof("every element of an outermost row or column has failed", APERTURE))
    return proofs


def _beyond_the_supply(goal: Limits, supply: Supply, fewest: float) -> list[Proof]:
    """Return a proof if the supply cannot hold the count.

    The supply's limits protect the hardware, so it is the count that gives way.
    """
    stuck = np.isin(np.arange(supply.size), goal.stuck_on)
    if supply.watts(stuck) > goal.most_w or (supply.counts(stuck) > supply.caps).any():
        return [Proof("the elements that are stuck on break the supply's limits by themselves")]
    if (most := supply.most_on(goal.failed, goal.most_w)) >= fewest:
        return []
    by_the_caps = supply.most_on(goal.failed) == most
    limit = "the groups' max_on" if by_the_caps else f"{goal.most_w:g} W"
    cause = f"at most {most} elements can be on within {limit}, and at least {fewest} must be"
    return [Proof(cause, COUNT if most > 1 else None)]


def _beyond_the_filled_array(goal: Limits) -> list[Proof]:
    """Prove which floors even elements in phase would miss: |F| ≤ Σ|t|, and |F|² ≤ Σ|g|² Σ|v|²."""
    feed = goal.feed
    if not goal.most_losses_db or feed.coupling or feed.hardware.tables:
        return []
    u, v = np.transpose([goal.scan_uv])
    terms = np.linalg.norm(_fields(goal, u, v, 1.0)[0], axis=0)
    patterns = terms / np.maximum(np.abs(goal.steering.drive), 1e-30)
    most = goal.antenna.size if feed.leakage else int(min(goal.active_range[1], len(terms)))
    filled = goal.filled_beam
    best = {
        GAIN: np.sort(patterns**2)[-most:].sum() * filled.noise_power / filled.power,
        EIRP: np.sort(terms)[-most:].sum() ** 2 / filled.power,
    }
    return [
        Proof(f"{name} is asked to be {short_db:.2f} dB above what {most} elements can give", name)
        for name, most_db in goal.most_losses_db.items()
        if (short_db := -most_db - 10 * math.log10(best[name] + 1e-30)) > 1e-3
    ]


def _place(goal: Limits, where: Extreme) -> str:
    beam_u, beam_v = goal.scan.squinted(where.frequency_ratio)
    along, across = goal.geometry.to_own((where.u - beam_u, where.v - beam_v)) / goal.geometry.lobes
    if math.hypot(along, 0 if goal.geometry.collinear else across) < 1.5:
        return "lies on the beam"
    return "lies on a grating lobe, which no thinning removes"


def _fields(goal: Limits, u: Floats, v: Floats, frequency_ratio: float) -> Floats:
    """Return the elements' fields, by direction, component and element."""
    return fields.stored_fields(
        goal.sources,
        goal.geometry.size,
        direction_rows(u, v, frequency_ratio),
        goal.geometry.components,
    )


def _least_mean(goal: Limits, terms: Floats) -> float:
    """Return an amplitude for each element on that no set gets below.

    `terms` is (component, element).

    |Σ t_k| ≥ Σ t_k·n for any unit vector n, and the least helpful elements give the least sum.
    Phase trim can turn each term away from n by its angle.
    """
    total = terms.sum(axis=1)
    along = total @ terms / max(np.linalg.norm(total), 1e-30)
    if trim_rad := math.radians(goal.feed.control.phase_trim_deg):
        size = np.linalg.norm(terms, axis=0) + 1e-30
        along = size * np.cos(np.minimum(np.arccos(np.clip(along / size, -1, 1)) + trim_rad, np.pi))
    fewest = goal.spec.active_range[0]
    leakage = goal.feed.leakage
    return float(np.sort(along)[:fewest].mean() + leakage * np.minimum(along, 0).sum() / fewest)


def _every_set_passes(goal: Limits, where: Extreme, limit_db: float, as_sidelobe: bool) -> bool:
    """Return whether every allowed set's level at `where` is above the limit."""
    _, u, v, frequency_ratio = where
    w = math.sqrt(max(1 - u * u - v * v, 0.0))
    if (
        fields.summed_power(goal.filled.field, u, v, w, frequency_ratio)
        < _FULL_LOBE_POWER * goal.filled.beam_power
    ):
        return False
    beam_u, beam_v = goal.scan.squinted(frequency_ratio)
    there, beam = _fields(goal, np.array([u, beam_u]), np.array([v, beam_v]), frequency_ratio)
    fewest = goal.spec.active_range[0]
    size = goal.antenna.size
    leakage = goal.feed.leakage
    strongest = np.sort(np.linalg.norm(beam, axis=0))[-fewest:].mean()
    least = _least_mean(goal, there)
    if least <= 10 ** (limit_db / 20) * strongest * (1 + leakage * (size - fewest) / fewest):
        return False
    if not as_sidelobe:
        return True
    # It is a sidelobe only past a minimum. No set's mean power on the way there can exceed what
    # the largest eigenvalue allows, so if that is below both ends, every set has one.
    way = _PLACES_ON_THE_WAY
    between = _fields(
        goal, beam_u + way * (u - beam_u), beam_v + way * (v - beam_v), frequency_ratio
    ).reshape(-1, size)
    weight_power = fewest + leakage**2 * (size - fewest)
    weight_power *= 2 if goal.feed.trims else 1  # the bound for complex weights
    mean_power = np.linalg.eigvalsh(between @ between.T)[-1] * weight_power / len(way)
    return bool(math.sqrt(mean_power) < fewest * min(least, _least_mean(goal, beam)))
