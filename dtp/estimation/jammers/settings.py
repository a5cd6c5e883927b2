"""The tuned constants of the jammers' estimators, each with its unit and its reason.

The benchmarks `track`, `jammers` and `adapt` show what a change of one does. A cost in
nepers is a negative log probability, and a lobe is the width of one sidelobe in (u, v).
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class FilterSettings:
    """The settings of the tracker's filter.

    A larger random walk follows a change sooner, and makes a null less steady.
    """

    rate_walk: float = 0.004**2
    """The variance that a jammer's rate gains each second, in (u per second)²: about 0.2°/s."""
    smear_walk: float = 0.1**2
    """The relative variance that a jammer's angular spread gains each second."""
    power_walk: float = 0.1**2
    """The variance that a jammer's log power gains each second, in nepers²."""
    noise_walk: float = 0.005**2
    """The variance that the log of the noise gains each second, in nepers²: receivers drift slowly.
    """
    error_walk: float = 0.001**2
    """The variance that each part of an element's relative error gains each second."""
    most_correlated_elements: int = 256
    """With more elements, the errors' covariance is kept as its diagonal, since an update costs N².
    """
    kernel_count: int = 192
    """The number of normal kernels that stand for the prior. An update's time grows with it."""
    kernel_variance: float = 0.12
    """A kernel's variance over the prior's. Narrower kernels are truer, and more of them are
    needed.
    """
    blink_chance: float = 0.03
    """The chance that a jammer goes on or off between two readings."""
    most_growth: float = 1.5
    """The most by which one update may multiply a variance, so that one odd reading loses no track.
    """
    learning_rate: float = 0.04
    """The weight of one reading in the learned variances, which so follow about 25 readings."""


@dataclass(frozen=True)
class FitSettings:
    """The settings of the fit of jammers' paths to a window of readings.

    A pair is for a new path, and then for a confirmed one.
    """

    power_prior_nepers: tuple[float, float] = (3.0, 0.7)
    """The prior's standard deviation of a jammer's log power."""
    bearing_prior_lobes: tuple[float, float] = (1.0, 0.1)
    """The prior's standard deviation of its bearing. A guess is good to about a lobe."""
    rate_prior_uv_per_s: tuple[float, float] = (0.15, 0.02)
    """The prior's standard deviation of its rate: about 9°/s, and 1°/s."""
    smear_prior_lobes: tuple[float, float] = (0.3, 0.1)
    """The prior's standard deviation of its angular spread."""
    receiver_prior_nepers: float = 1.1
    """The prior's deviation of a receiver's log variance: one in a hundred errs by over 1 dB."""
    known_path_nepers: float = -2.0
    """The cost of keeping a confirmed path: it is some 7 times likelier to be there than not."""
    smear_nepers: float = 4.0
    """The cost of giving a path a spread, so that elements' errors do not pass for one."""
    widest_smear_lobes: float = 0.45
    """Three points cover no wider spread, and it is then two jammers."""
    longest_step_lobes: float = 0.2
    """The limit on a Gauss-Newton step. Further than this, the linear model of a lobe is wrong."""
    silent_deviations: float = 2.0
    """A reading at the noise, this far below its prediction, was taken in a jammer's pause."""
    silence_nepers: float = 0.3
    """The cost of each reading in a pause, so that a pause does not explain every null."""
    prior_readings: float = 4.0
    """The weight of the present guess at the receiver's and the elements' errors, in readings."""


@dataclass(frozen=True)
class RefitSettings:
    """The settings of the search among rival explanations.

    More guesses find weaker jammers sooner, and take longer.
    """

    first_guesses: int = 6
    """The number of single jammers that are tried."""
    later_guesses: int = 3
    """The number of guesses at one more jammer beside those found."""
    pair_guesses: int = 2
    """The number of pairs that are tried at once."""
    finalists: int = 3
    """The number of rivals that are fitted with the elements' errors, which is the slow part."""
    screening_steps: int = 5
    """The Gauss-Newton steps for each guess."""
    full_steps: int = 5
    """The Gauss-Newton steps for each finalist."""
    given_noise_error_db: float = 0.25
    """The prior's standard deviation of a noise level that the user gave."""
    unknown_noise_error_db: float = 10.0
    """The prior's standard deviation of the noise, once the readings rule the given level out."""
    unknown_noise_nepers: float = 7.0
    """The cost of overruling the user's noise level: about 1,000 to 1."""
    least_range_db: float = 6.0
    """No receiver clips nearer to its noise than this."""
    never_neared_db: float = 30.0
    """If no reading comes this near a learned noise, it is wrong. Even under a jammer of 45 dB,
    some do.
    """
    first_fading: float = 0.03
    """The relative variance of amplitude with which a rival starts: about 1.5 dB RMS."""
    first_smear_lobes: float = 0.12
    """The spread with which a path is tried. At 0 the fit has no slope to follow."""
    same_jammer_lobes: float = 0.25
    """Rivals whose jammers lie this near each other end in the same fit, so one is dropped."""
    plainness_nepers: float = 2.0
    """The credit for a fit with no fading and no stray power: one for each variance that it saves.
    """
    guesses_apart_lobes: float = 0.5
    """The least distance between two guesses. Nearer ones end in the same fit."""
    first_choices_of_a_pair: int = 24
    """With two jammers the best single direction is often neither, so this many are tried."""


@dataclass(frozen=True)
class MemorySettings:
    """The settings of what is remembered, and of when a refit is due."""

    most_probes: int = 128
    """The most probes that are kept. A fit's time grows with their cube."""
    short_window_readings: int = 24
    """This window takes turns with the whole one, as a path may have turned or a jammer blinked."""
    longest_window_s: float = 1.0
    """Beyond this time, a path is seldom straight."""
    fewest_readings: int = 12
    """With fewer readings than this, no refit is tried: too many directions would fit."""
    recent_readings: int = 8
    """The number of latest readings in which unexplained ones are counted."""
    alarm_readings: int = 3
    """So many unexplained among the `recent_readings` are more than outliers."""
    loud_db: float = 1.2
    """The mean level over the noise at which a rival may do better than the tracks."""
    pauses_if_unexplained: tuple[int, int] = (4, 16)
    """The first and the longest pause between refits that find nothing, in readings."""
    pauses_if_loud: tuple[int, int] = (16, 96)
    """The first and the longest pause between refits, in readings, while tracks explain them."""
    challenge_every_probes: int = 4
    """The interval at which rivals are fitted while adapting goes as expected."""
    contradiction_db: float = 6.0
    """A field that is as expected passes its mean power by this much in 2% of probes."""
    noise_step_db: float = 3.0
    """A `noise_db` that moves further makes dtp start again. The fits absorb a smaller step."""
    silent_s: float = 2.0
    """A track that is not heard for this long is deleted."""
    oldest_reading_s: float = 1.0
    """A reading that is later than this tells too little of the present."""
    gap_readings: int = 16
    """A gap in time of more than so many readings may be a step of the rig's clock."""
    unknown_error_variance: float = 0.1**2
    """The prior variance of an element's relative error: about 0.5 dB and 5°."""


@dataclass(frozen=True)
class NullingSettings:
    """The settings that aim a tracked word's null.

    More dither learns the errors and the bearing sooner, and hears more of the jammer meanwhile.
    """

    field_dither: float = 0.6
    """The field that is aimed at, as a fraction of its standard deviation."""
    slope_fraction: float = 0.5
    """The steepest slope that is aimed at, as a fraction of a random set's."""
    slope_dither: float = 0.2
    """For a strong jammer the slope is less: this fraction of the noise's amplitude sets it."""
    usual_fill: float = 0.7
    """The fraction of the elements that is taken to be on, for the noise's amplitude."""
    negligible: float = 0.015
    """This fraction of the noise is 0.06 dB. A search for less would only cost time and toggles."""
    widest_unproven_lobes: float = 0.1
    """The widest spread that is nulled before the readings have shown one."""


@dataclass(frozen=True)
class WithholdingSettings:
    """The settings that decide when `interference_db` is withheld."""

    fewest_readings: int = 4
    """So many readings must have confirmed the present estimate."""
    far_over_db: float = 4.0
    """One reading this far over its prediction suggests that a word could flatter by 6 dB."""
    latest_readings: int = 12
    """The number of readings whose excess is averaged."""
    mean_over_db: float = 1.0
    """A mean excess of this much is a bias, and no chance."""
    noise_known_db: float = 1.5
    """The largest standard deviation of the noise level, against which the figure counts."""
    saturation_db: float = 6.0
    """A steady level this far over the noise may be the receiver's ceiling."""
    ruled_out_nepers: float = 5.0
    """The log of the odds that rule such a ceiling out: 150 to 1."""
    most_uncertainty: float = 3.0
    """An unknown field of more than so many times the noise could alone add 6 dB."""
    trusted_s: float = 2.0
    """After this long without a reading, nothing is asserted."""


FILTER = FilterSettings()
FIT = FitSettings()
REFIT = RefitSettings()
MEMORY = MemorySettings()
NULLING = NullingSettings()
WITHHOLDING = WithholdingSettings()
