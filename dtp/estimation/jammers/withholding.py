"""When an expected interference is withheld, and why.

Each reading is set beside what was expected of its word. That needs no model of what went wrong,
so it holds in any world.
"""

import math
from collections.abc import Sequence

import numpy as np

from dtp.estimation.jammers.belief import Belief
from dtp.estimation.jammers.fit import Fit
from dtp.estimation.jammers.settings import WITHHOLDING
from dtp.estimation.jammers.window import ReadingWindow
from dtp.estimation.model import BELOW_THE_NOISE_DB, NEPERS_A_DB

READINGS_KEPT = 200
"""One word in a hundred may flatter by 6 dB, so two such readings among these are too many."""


def uncertainty(belief: Belief, missed: Sequence[bool], excesses_db: Sequence[float]) -> str | None:
    """Return why the interference estimate must be withheld, if it must.

    `excesses_db` are of the readings since this belief was formed.
    """
    if len(excesses_db) < WITHHOLDING.fewest_readings:
        if not excesses_db:
            return "no reading has come yet"
        needed, count = WITHHOLDING.fewest_readings, len(excesses_db)
        return f"the interference estimate needs {needed} readings, and has {count}"
    lately_db = excesses_db[-WITHHOLDING.latest_readings :]
    unexplained = "the latest readings hold power that no track explains"
    if belief.scatter.stray > 1 or any(missed[-2:]) or max(lately_db) > WITHHOLDING.far_over_db:
        if belief.scatter.ceiling_db < math.inf:
            return f"{unexplained}, and the receiver seems to clip"
        if belief.tracks:
            return f"a track is lost, or another jammer or an echo has come: {unexplained}"
        return unexplained
    if sum(lately_db) / len(lately_db) > WITHHOLDING.mean_over_db:
        return f"{unexplained}: the hardware may differ from its calibration"
    if (
        max(excesses_db) > WITHHOLDING.far_over_db
        and sorted(excesses_db)[-2] > WITHHOLDING.far_over_db
    ):
        return (
            "some readings were far louder than expected: a jammer may pulse, or readings are wild"
        )
    if belief.tracks and belief.covariance[0, 0] > (WITHHOLDING.noise_known_db * NEPERS_A_DB) ** 2:
        return "the noise is not known yet: no reading has been quiet enough to show it"
    return None


def ambiguity(window: ReadingWindow, best: Fit, given_db: float | None) -> str | None:
    """Return why a steady level cannot be put down to the noise, if it cannot.

    A jammer in the main lobe stays as the switches change, but not as the beam moves. A saturated
    receiver stays whatever happens, while the noise goes with the number of elements on.
    """
    over_db = best.found.log_noise / NEPERS_A_DB - (given_db or 0.0)
    if best.found.paths or over_db < BELOW_THE_NOISE_DB:
        return None
    if not window.is_scanning:
        return steady_above_the_noise(over_db)
    if over_db < WITHHOLDING.saturation_db:
        return None
    kept = ~best.outliers
    as_noise, as_ceiling = (
        np.var(each[kept]) + 1e-6 for each in (window.levels_db, window.powers_db)
    )
    if (
        window.is_steady
        and kept.sum() / 2 * math.log(as_ceiling / as_noise) > WITHHOLDING.ruled_out_nepers
    ):
        return None
    return (
        f"the readings stay {over_db:.1f} dB over the noise wherever the beam points: either "
        "noise_db is too low, or a jammer saturates the receiver"
    )


def steady_above_the_noise(level_db: float) -> str:
    return (
        f"the readings stay {level_db:.1f} dB over the noise whatever is switched: either noise_db "
        "is too low, or a jammer is in the main lobe or saturates the receiver"
    )


def noise_remark(given_db: float | None, learned_db: float) -> str | None:
    """Return what to tell a user whose `noise_db` the readings contradict."""
    if given_db is None or abs(learned_db - given_db) < BELOW_THE_NOISE_DB:
        return None
    return (
        f"noise_db is given as {given_db:g}, but the readings put one element's noise at about "
        f"{learned_db:.1f}, and that is used"
    )
