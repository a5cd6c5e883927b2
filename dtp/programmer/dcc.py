"""The dynamic control circuit: from a set of elements to a control word."""

import secrets
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.antenna.directions import Scan
from dtp.base.arrays import Bools
from dtp.programmer.dtlu import Selection
from dtp.programmer.messages import WORD_VERSION, ControlWord

_DECIMALS = 3


def rig_bytes(
    antenna: Antenna,
    scan: Scan,
    on: Bools,
    failed: Collection[int] = (),
    stuck_on: Collection[int] = (),
) -> dict[str, bytes]:
    """What a word has beside its mask, by field and in the order of its CRC."""
    parts = {}
    if antenna.phase_bits:
        parts["phases"] = antenna.phase_codes(scan).astype(np.uint8).tobytes()
    if antenna.hardware.switches is not None:
        parts["switch_mask"] = np.packbits(antenna.switch_states(on, failed, stuck_on)).tobytes()
    return parts


class Dcc:
    def __init__(self) -> None:
        self.boot = secrets.token_hex(6)
        self.latest: ControlWord | None = None
        self._bits = 0

    def renew_boot(self) -> None:
        """A manifold that has followed another programmer no longer takes this one's `boot`."""
        self.boot = secrets.token_hex(6)
        if self.latest:
            self.latest = self.latest.model_copy(update={"boot": self.boot})

    def word(
        self,
        selection: Selection,
        trigger_id: str | int | None,
        elapsed_s: float,
        final: bool = True,
        **more: Any,
    ) -> ControlWord:
        """The next word. `more` are its fields that tell of adapting."""
        goal, verdict = selection.problem.goal, selection.verdict
        antenna, demand = goal.antenna, goal.demand
        mask = np.packbits(verdict.on).tobytes()
        parts = rig_bytes(antenna, demand.scan, verdict.on, goal.failed, goal.stuck_on)
        for name, part in parts.items():
            more[name] = part.hex()
        if "switch_mask" in parts:
            more["version"] = WORD_VERSION
        if verdict.confidence is not None:
            more["confidence"] = round(verdict.confidence, 6)
        bits = int.from_bytes(mask)
        toggles, self._bits = (bits ^ self._bits).bit_count(), bits
        self.latest = ControlWord(
            boot=self.boot,
            seq=self.latest.seq + 1 if self.latest else 1,
            id=trigger_id,
            final=final,
            source=selection.source,
            scan=demand.scan,
            notches=demand.notches,
            elements=antenna.size,
            mask=mask.hex(),
            phase_bits=antenna.phase_bits,
            crc32=zlib.crc32(b"".join([mask, *parts.values()])),
            acceptable=verdict.acceptable,
            reason=selection.reason,
            impossible=bool(selection.proofs) or None,
            psll_db=round(verdict.psll_db, _DECIMALS),
            notch_db=tuple(round(level_db, _DECIMALS) for level_db in verdict.notch_db),
            toggles=toggles,
            elapsed_ms=round(elapsed_s * 1e3, _DECIMALS),
            **more,
        )
        return self.latest
