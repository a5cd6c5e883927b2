"""Applies the newest word and takes its reading, so that no reading is ever of another word."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dtp.bridge.devices import Beamformer, Caller, HardwareError, Receiver, as_power_db, problem_in
from dtp.programmer.messages import ControlWord

HOLD_S = 0.25
"""A word waits so long at most for the reading of the word before, unless it is scheduled."""
_PATIENCE_S = 10.0  # for a driver that has no timeout of its own
_RETRY_S = 2.0


class Latch:
    """`on_problem` gets what is wrong with the beamformer or receiver, and None once mended."""

    def __init__(
        self,
        beamformer: Beamformer,
        receiver: Receiver | None,
        settle_s: float,
        on_applied: Callable[[ControlWord, bool], None],
        on_reading: Callable[[ControlWord, float], None],
        on_problem: Callable[[str, str | None], None],
    ) -> None:
        self._apply = Caller(beamformer.apply)
        self._read = None if receiver is None else Caller(receiver.read)
        self._settle_s = settle_s
        self._on_applied = on_applied
        self._on_reading = on_reading
        self._on_problem = on_problem
        self._next: tuple[ControlWord, bool] | None = None
        self._has_next = asyncio.Event()
        self.skipped = 0
        """Scheduled words that a newer one overtook while the hardware was busy."""

    def put(self, word: ControlWord, is_scheduled: bool) -> None:
        self.skipped += bool(self._next and self._next[1])
        self._next = word, is_scheduled
        self._has_next.set()

    async def run(self) -> None:
        try:
            while await self._has_next.wait():
                assert self._next
                (word, is_scheduled), self._next = self._next, None
                self._has_next.clear()
                await self._put_in_force(word, is_scheduled)
        finally:
            self._apply.close()
            if self._read:
                self._read.close()

    async def _put_in_force(self, word: ControlWord, is_scheduled: bool) -> None:
        """It is tried until a newer one comes. After a failure it is too late for its reading."""
        has_failed = False
        while not await self._applied(word):
            has_failed = True
            with suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_S):
                    await self._has_next.wait()
                    return
        self._on_applied(word, is_scheduled)
        if self._read and word.wants_a_reading and not (has_failed or self._next):
            if self._settle_s:
                await asyncio.sleep(self._settle_s)
            await self._listen(word, self._read.start())

    async def _applied(self, word: ControlWord) -> bool:
        applying = self._apply.start(word)
        try:
            if not (await asyncio.wait([applying], timeout=_PATIENCE_S))[0]:
                self._on_problem(
                    "beamformer", f"has not finished word {word.seq} in {_PATIENCE_S:g} s"
                )
            await applying
        except Exception as error:
            self._on_problem("beamformer", f"did not apply word {word.seq}: {problem_in(error)}")
            return False
        finally:
            applying.cancel()
        self._on_problem("beamformer", None)
        return True

    async def _listen(self, word: ControlWord, reading: "asyncio.Future[Any]") -> None:
        newer = asyncio.ensure_future(self._has_next.wait())
        try:
            await asyncio.wait([reading, newer], timeout=_PATIENCE_S, return_when="FIRST_COMPLETED")
            if not reading.done() and self._next and self._next[1]:
                return
            if not reading.done() and self._next:
                await asyncio.wait([reading], timeout=HOLD_S)
            if not reading.done():
                raise HardwareError(
                    "it had not answered when the next word was due"
                    if self._next
                    else "it did not answer"
                )
            power_db = as_power_db(reading.result())
        except Exception as error:
            return self._on_problem(
                "receiver", f"lost the reading of word {word.seq}: {problem_in(error)}"
            )
        finally:
            newer.cancel()
            reading.cancel()
        self._on_problem("receiver", None)
        self._on_reading(word, power_db)
