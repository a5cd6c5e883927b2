"""Proofs that no set at all can meet a demand. The lack of one says nothing."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dtp.antenna.directions import directions
from dtp.antenna.kernels import fields
from dtp.antenna.pattern import Extreme
from dtp.base.arrays import Floats
from dtp.model.confidence import deepest_notch_db
from dtp.model.verdict import SIDELOBES, Verdict

if TYPE_CHECKING:
    from dtp.model.goal import Goal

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
    if not proofs:
        return verdict.reason
    return f"{IMPOSSIBLE}{'; '.join(proof.cause for proof in proofs)}; {verdict.reason}"


def within_reach(goal: "Goal", proofs: list[Proof]) -> "Goal | None":
    """What is left to search for; None if no search can help."""
    if any(proof.limit is None for proof in proofs):
        return None
    return goal.eased({str(p.limit): p.instead_db for p in proofs}) if proofs else goal


def find(goal: "Goal", verdict: Verdict) -> list[Proof]:
    """The verdict on any one set shows where to look."""
    if not verdict.faults:
        return []
    if cause := _unfit_array(goal):
        return [Proof(cause)]
    proofs = {}
    for fault in verdict.faults:
        if fault.where and not fault.lower and fault.where.level_db > _LOWEST_PROVEN_DB:
            sidelobe = fault.subject == SIDELOBES
            if _every_set_passes(goal, fault.where, fault.limit_db, sidelobe):
                proofs[fault.subject] = Proof(
                    f"{fault.subject} {_place(goal, fault.where)}", fault.subject
                )
    for name, sector, limit_db, *_ in goal.notches if goal.antenna.variance else ():
        if name not in proofs and limit_db < (floor_db := deepest_notch_db(goal, sector)):
            cause = (
                f"{name} is below the floor of the errors, which allow {floor_db:.1f} dB at best"
            )
            proofs[name] = Proof(cause, name, min(floor_db + _WITHIN_REACH_DB, -1.0))
    return list(proofs.values())


def _unfit_array(goal: "Goal") -> str | None:
    (fewest, most), antenna = goal.spec.active_range, goal.antenna
    if (working := antenna.size - len(goal.failed)) < fewest:
        return f"only {working} elements work, and at least {fewest} must be on"
    if len(goal.stuck_on) > most:
        return f"{len(goal.stuck_on)} elements are stuck on, and at most {most} may be on"
    if goal.failed and goal.spec.thinning.keep_aperture:
        sound = np.ones(antenna.size, bool)
        sound[goal.failed] = False
        if not goal.keeps_aperture(sound):
            return "every element of an outermost row or column has failed"
    if antenna.element.kind and antenna.element_power(directions(*goal.scan_uv))[0] < _NULL_POWER:
        return "the element pattern has a null towards the scan"
    return None


def _place(goal: "Goal", where: Extreme) -> str:
    beam_u, beam_v = goal.scan.squinted(where.scale)
    along, across = goal.antenna.to_own((where.u - beam_u, where.v - beam_v)) / goal.antenna.lobes
    if math.hypot(along, 0 if goal.antenna.collinear else across) < 1.5:
        return "lies on the beam"
    return "lies on a grating lobe, which no thinning removes"


def _fields(goal: "Goal", u: Floats, v: Floats, scale: float) -> Floats:
    """By direction, component and element."""
    antenna = goal.antenna
    return fields.stored_fields(
        goal.sources, antenna.size, directions(u, v, scale), antenna.components
    )


def _least_mean(goal: "Goal", terms: Floats) -> float:
    """An amplitude for each element on that no set gets below: even the least helpful ones add."""
    total = terms.sum(axis=1)
    along = total @ terms / max(np.linalg.norm(total), 1e-30)
    fewest, leakage = goal.spec.active_range[0], goal.antenna.leakage
    return float(np.sort(along)[:fewest].mean() + leakage * np.minimum(along, 0).sum() / fewest)


def _every_set_passes(goal: "Goal", where: Extreme, limit_db: float, as_sidelobe: bool) -> bool:
    _, u, v, scale = where
    w = math.sqrt(max(1 - u * u - v * v, 0.0))
    if (
        fields.summed_power(goal.filled.field, u, v, w, scale)
        < _FULL_LOBE_POWER * goal.filled.beam_power
    ):
        return False
    beam_u, beam_v = goal.scan.squinted(scale)
    there, beam = _fields(goal, np.array([u, beam_u]), np.array([v, beam_v]), scale)
    fewest, size, leakage = goal.spec.active_range[0], goal.antenna.size, goal.antenna.leakage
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
        goal, beam_u + way * (u - beam_u), beam_v + way * (v - beam_v), scale
    ).reshape(-1, size)
    weight_power = fewest + leakage**2 * (size - fewest)
    mean_power = np.linalg.eigvalsh(between @ between.T)[-1] * weight_power / len(way)
    return bool(math.sqrt(mean_power) < fewest * min(least, _least_mean(goal, beam)))
