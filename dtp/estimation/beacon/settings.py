"""The tuned constants of calibration, each with its unit and its reason.

The benchmarks `calibrate` and `calibrate-bearings` show what a change of one does.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class BeaconSettings:
    """The settings of the fit of responses to a beacon's readings.

    A misfit is the typical amplitude error over the RMS amplitude.
    """

    variance_floors: tuple[float, ...] = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03, 0.02, 0.02, 0.02, 0.02)
    """The floor on a reading's variance at each step, as a fraction of the mean power. A reading
    near a null is the most exact, but its linear model holds only near the answer, so the floor
    falls.
    """
    rough_iterations: int = 12
    """The iterations of conjugate gradients while the answer is far off."""
    fine_iterations: int = 40
    """The iterations of conjugate gradients near the answer."""
    most_rough_steps: int = 60
    """The limit on Gauss-Newton steps from a poor start."""
    spectral_iterations: int = 40
    """The limit on Lanczos restarts. A start need not be exact."""
    drift_degree: int = 6
    """The degree of the polynomial in time that stands for a beacon's slow drift."""
    stuck_deviations: float = 4.5
    """The score at which an element is taken as stuck on: 1 false alarm in 300,000."""
    dead_fraction: float = 0.2
    """An element under this fraction of the median amplitude, or -14 dB, is dead."""
    good_misfit: float = 0.12
    """A misfit above this may be a false minimum, so another start is tried."""
    usual_reading_error_db: float = 0.26
    """Readings that seem worse than this may be a false minimum too."""
    most_restarts: int = 16
    """The limit on new starts, which escape false minima."""
    restarted_products: int = 1 << 25
    """The limit on elements times readings over all restarts: some seconds of work."""
    disturbance_rad: float = 0.5
    """The RMS change of phase with which a restart begins."""
    same_answer: float = 0.02
    """Two fits whose responses differ by this relative RMS have found the same minimum."""
    stuck_suspects: int = 8
    """The number of elements that are tried as stuck on, if readings are few."""
    clearly_better: float = 0.85
    """The ratio of misfits that confirms such a suspect. Chance seldom gives so much."""
    suspect_reading_error_db: float = 0.5
    """With a worse fit, restarts must agree, or the readings are too few."""
    unseen_fraction: float = 0.003
    """A smaller fraction of unobserved error is only what conjugate gradients leave."""
    worst_reading_error_db: float = 2.0
    """With a worse fit, no responses explain the readings."""
    worst_error_left: float = 0.12
    """The largest relative error that one bearing may leave: about 1 dB and 7°."""
    most_outliers: float = 0.2
    """The largest fraction of the readings that may be outliers."""
    no_beacon_db: float = 1.0
    """Readings that scatter by less hold no beacon, which scatters them by about 5 dB."""
    most_clipped: float = 0.4
    """The largest fraction of the readings that may be clipped."""
    compression_db: float = 0.3
    """The least shortfall of the strongest readings that shows a detector compressing."""
    state_variance_floors: tuple[float, ...] = (1.0, 0.5, 0.2, 0.1, 0.05, 0.02, 0.02, 0.02)
    """As `variance_floors`, while the phase states are learned too."""
    error_margin: float = 1.12
    """The factor on the stated errors, for what the model does not hold."""
    near_null_fraction: float = 0.35
    """The fraction of the readings that counts as near a null, where additive errors show."""
    counted_deviations: float = 1.5
    """Additive errors of this significance are counted among those that are left."""
    sure_deviations: float = 4.0
    """At this significance, the user is told of them too."""


@dataclass(frozen=True)
class BearingSettings:
    """The settings of a calibration from several bearings."""

    most_folds: int = 8
    """With more bearings than this, several are left out together, to bound the time."""
    sure_fit_db: float = 0.5
    """With few readings, a bearing's own fit that is worse may be a false minimum."""
    refit_steps: int = 5
    """The Gauss-Newton steps from the fit to all readings to one without a bearing."""
    fewest_to_score: int = 4
    """The fewest readings at which a bearing's error is estimated. Its level takes one."""
    fewest_to_hear: int = 32
    """The fewest readings in which a missing beacon shows."""
    outlier_variances: float = 12.0
    """A squared residual is capped at so many variances, so that outliers are no scatter."""
    chance_variance: float = 1.2
    """The variance at which readings are hardly predicted at all: that of 63° of phase."""
    deepest_null: float = 0.1
    """An element's relative amplitude below this counts as no larger an error."""


BEACON = BeaconSettings()
BEARINGS = BearingSettings()
