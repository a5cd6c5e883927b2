"""The dynamic control circuit: from a set of elements to a control word."""

import secrets
import zlib

import numpy as np

from dtp.antenna.antenna import Antenna
from dtp.programmer.dtlu import Selection
from dtp.programmer.messages import ControlWord

_DECIMALS = 3


class Dcc:
    def __init__(self, antenna: Antenna) -> None:
        self._antenna = antenna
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
    ) -> ControlWord:
        """The next word."""
        antenna, verdict, demand = self._antenna, selection.verdict, selection.problem.goal.demand
        mask, phases = np.packbits(verdict.on).tobytes(), b""
        if antenna.phase_bits:
            phases = antenna.phase_codes(demand.scan).astype(np.uint8).tobytes()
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
            phases=phases.hex() or None,
            crc32=zlib.crc32(mask + phases),
            acceptable=verdict.acceptable,
            reason=selection.reason,
            psll_db=round(verdict.psll_db, _DECIMALS),
            notch_db=tuple(round(level_db, _DECIMALS) for level_db in verdict.notch_db),
            toggles=toggles,
            elapsed_ms=round(elapsed_s * 1e3, _DECIMALS),
        )
        return self.latest
