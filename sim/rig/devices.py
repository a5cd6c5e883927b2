"""The simulated manifold and its receiver, as devices behind the bridge."""

import asyncio
from collections.abc import Callable
from typing import Any

from dtp.programmer.messages import ControlWord
from dtp.search.warmup import warm_up
from sim.rig.manifold import Manifold


class SimulatedRig:
    """A simulated beamformer and receiver in one.

    `listen` gives the reading with a word applied.
    """

    def __init__(
        self,
        manifold: Manifold,
        listen: Callable[[ControlWord], float],
        reading_ms: float = 0.0,
        on_apply: Callable[[ControlWord], None] = lambda word: None,
        reports_itself: bool = True,
    ) -> None:
        warm_up(manifold.antenna_at(None))
        self._manifold = manifold
        self._listen = listen
        self._reading_s = reading_ms / 1e3
        self._on_apply = on_apply
        self._reports_itself = reports_itself

    async def apply(self, word: ControlWord) -> None:
        await _pause(self._manifold.imperfections.switching_ms / 1e3)
        self._word = word
        self._on_apply(word)

    async def read(self) -> float:
        await _pause(self._reading_s)
        return self._listen(self._word)

    def measure(self, word: ControlWord) -> dict[str, Any]:
        return dict(self._manifold.measure(word))

    def self_test(self) -> dict[str, str]:
        manifold = self._manifold
        found = {
            "fault": manifold.faults if manifold.stuck else None,
            "calibration": manifold.calibration,
        }
        return {
            topic: each.to_json() for topic, each in found.items() if each and self._reports_itself
        }


async def _pause(seconds: float) -> None:
    """Wait, unless the time is far under the millisecond between the loop's timers."""
    if seconds > 1e-4:
        await asyncio.sleep(seconds)
