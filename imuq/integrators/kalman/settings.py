"""The filter's tuning. One set serves all motions; it was tuned with benchmarks/fusion.

An error or an initial value is 1 sigma. A `walk` is the density of a random walk. A `memory` is the
time constant of an exponential running mean. noise.py has the formulas that use them.
"""

from dataclasses import dataclass

from imuq.units import DEGREE

INTERVAL_SECONDS = 0.4  # Between updates. Every sample is used anyway, so shorter gains little.


@dataclass(frozen=True)
class SensorSettings:
    """The errors of a consumer gyro and accelerometer with their factory calibration."""

    gyro_noise: float = 0.04 * DEGREE  # rad/√s, added to the noise measured in the readings.
    rate_noise: float = 5e-4  # rad/√s per rad/s: unmodelled errors that grow with the rate.
    gyro_bias: float = 1.5 * DEGREE  # rad/s.
    bias_walk: float = 0.004 * DEGREE  # rad/s/√s.
    scale: float = 0.006  # The gyro's scale error, as a fraction of the rate.
    misalignment: float = 0.0023  # rad, of the gyro's axes.
    accel_bias: float = 0.03  # m/s².
    gravity: float = 0.1  # m/s²: the error of gravity's norm, mostly from the sensor's scale.
    accel_delay: float = 0.002  # s by which the accelerometer lags the gyro.
    drift_time: float = 3e4  # s, in which each error but the gyro's bias walks by its sigma above.


@dataclass(frozen=True)
class ClippingSettings:
    """Detection of gyro clipping, as a flat top: a rate that stays at the peak rate so far."""

    min_range: float = 200 * DEGREE  # rad/s: the smallest gyro range, and so the initial peak.
    nearness: float = 0.97  # A flat top is at least this fraction of the peak.
    flatness: float = 1.0  # 1/s: the fastest change of a flat top, relative to the peak.
    steadiness: float = 0.1  # A rate whose relative std in an interval is lower is a steady spin.
    loss: float = 1.9  # rad missed for each rad measured, in an interval spent clipping.


@dataclass(frozen=True)
class MotionSettings:
    """How far a body departs from its cruise velocity, a steady horizontal one that turns with it.
    Position and speed are relative to cruising, and climb is the vertical speed."""

    start_speed: float = 0.23  # m/s: the sigma of the velocity after an alignment.
    min_speed: float = 0.045  # m/s: a floor on the speeds that scale the noise below.
    speed_memory: float = 1.9  # s, of the mean squared speeds.
    position_walk: float = 0.45  # √s, times the horizontal speed.
    climb_walk: float = 0.48  # 1/√s, times the vertical speed.
    climb_noise: float = 0.78  # √s, times the vertical speed: of the measurement climb = 0.
    position_noise: float = 0.08  # m √s: the noise density of the measurement position = 0.
    cruise_walk: float = 0.04  # m/s/√s.
    start_cruise: float = 5.0  # m/s: the cruise's initial sigma, in the smoother's second pass.


@dataclass(frozen=True)
class VehicleSettings:
    """Process noise for a sustained acceleration, as of a vehicle and unlike that of a hand."""

    start: float = 1.1  # m/s²: the acceleration that is assumed at first. It then decays.
    quiet_noise: float = 0.01  # m/s²/√Hz. A rest with less noise cancels `start` (no engine),
    quiet_force: float = 0.08  # m/s², if it also reads gravity's norm to within this.
    smoothing: float = 0.48  # s: the memory of the low-pass filter that gives the sustained force.
    threshold: float = 0.45  # m/s². A much smaller acceleration adds little noise.
    duration: float = 0.93  # s: the velocity's walk² is this times the acceleration².
    along_cruise: float = 0.12  # The cruise's added variance, as a fraction of the velocity's.
    memory: float = 100.0  # s, of the largest sustained acceleration.
    tilt_rate_forgetting: float = 2.9  # s/rad². It also decays at this × (roll and pitch rate)².


@dataclass(frozen=True)
class GyroFaultSettings:
    """Process noise for a gyro fault, detected as a persistent innovation of tilt or heading."""

    force_memory: float = 0.87  # s, of each of two low-pass filters in series on the force.
    variance_memory: float = 2.0  # s, of the squared difference between their outputs.

    # Terms of the expected square of the horizontal force, and of the field's bearing, if no fault.
    min_force: float = 0.35  # m/s²: the floor for the force.
    variance_gate: float = 8.0  # Times the horizontal force's variance.
    angle_gate: float = 0.6  # Times the variance of the tilt, or of the heading.
    min_bearing: float = 0.03  # rad: the floor for the bearing.
    bearing_gate: float = 60.0  # Times the squared error of the field's strength and dip.

    # The probability of a fault.
    odds: float = 0.007  # The prior odds, in a body that neither rests nor rolls and pitches.
    resting_odds: float = 0.25  # Added at rest.
    tilt_rate: float = 0.8  # rad/s of roll and pitch that add odds of 1, since no car does that.
    tilt_rate_memory: float = 7.0  # s, of the mean squared rate of roll and pitch.
    norm_tolerance: float = 0.07  # m/s²: the sigma of the force's norm in the likelihood ratio,
    norm_variance_weight: float = 0.24  # whose variance also gains this × the vertical force's.
    turn_rate: float = 1.0  # rad/s at which a heading innovation is a gyro fault with odds of 1.

    # The noise that is added.
    growth: float = 30.0  # 1/s, times the innovation².
    lag: float = 1.2  # s, for which a tilt error has fed the velocity when it is detected.
    heading_fraction: float = 0.5  # The heading's added variance, as a fraction of the tilt's.
    bias_fraction: float = 7.5e-4  # 1/s²: the gyro bias's added variance, per the tilt's,
    max_bias_walk: float = 0.19 * DEGREE  # up to this, rad/s/√s.
    drift_memory: float = 4.0  # s, of the sum of the tilt's corrections.
    drift_growth: float = 0.15  # 1/s, times the excess of that sum's square over its expectation.


@dataclass(frozen=True)
class AlignmentSettings:
    """Coarse alignment: when an angle is taken straight from the readings, as at the start."""

    limit: float = 1.0  # rad. An angle with a larger sigma is aligned, not updated linearly.
    aligned: float = 0.15  # rad: the sigma of a tilt that was just aligned, or given.
    position: float = 0.3  # m: the sigma of the position after an alignment.
    settled: float = 0.11  # rad. An alignment ends once its correction is smaller than this.
    min_force: float = 3.0  # m/s². With less, the body is falling and the force has no direction.
    averaging_seconds: float = 5.0  # For this long, the output follows the mean of the readings,
    averaging_fade: float = 3.5  # and over this many last seconds it changes to the filter's.


@dataclass(frozen=True)
class RestSettings:
    """The zero-rate update. `consistency.stationary` decides whether the body is still."""

    intervals: int = 4  # Steady intervals before the first test; retested as they grow by half.
    rate_change: float = 0.7 * DEGREE  # rad/s, at most, between two steady intervals.
    gate: float = 4.0  # Sigmas. A steady rate further from the estimated bias may be a turn.
    noise: float = 0.09 * DEGREE  # rad/√s. Above the gyro's own, as its bias differs in motion.
    change_noise: float = 1.8  # Times the change of rate, so that a turn's onset has little weight.


@dataclass(frozen=True)
class FieldSettings:
    """The magnetometer's noise and surroundings, with fields in units of the earth's strength."""

    noise: float = 0.06  # √s: the noise density, mostly the field's change from place to place.
    outlier_noise: float = 0.25  # s, times x (1 + x / expected) for an innovation² of x.
    min_usual: float = 0.005  # The least RMS innovation that is expected.
    usual_growth: float = 2.0  # An innovation² adds at most this × the expected one to the mean.
    memory: float = 2.3  # s, of the recent innovation.
    usual_memory: float = 60.0  # s, of the usual (long-term) innovation.
    walk: float = 0.0076  # 1/√s, of the strength and the dip but not of north.
    delay: float = 0.1  # s: the sigma of the time by which the magnetometer lags the gyro.
    tolerance: float = 0.06  # Two fields that differ by less count as the same.
    calm_seconds: float = 1.0  # Between measurements, while the innovation is within `tolerance`.
    new_field_seconds: float = 20.0  # A different field that is steady for this long is adopted.
    disturbed: float = 0.15  # An innovation above this for most of the time gets a warning.


@dataclass(frozen=True)
class IronSettings:
    """The magnetometer's offset (hard iron, in field strengths) and gain errors (soft iron)."""

    calibrated: float = 0.003  # The initial sigma of both, which assumes a calibrated sensor.
    raw: float = 0.1  # The sigma after large hard iron is found: of soft iron; of both in pass 2.
    walk_gain: float = 0.12  # 1/√rad, times the innovation²: the walk of both as the sensor turns,
    max_innovation: float = 0.3  # which saturates at this innovation.

    # The least-squares search for large hard iron. Rotation is Σ (attitude − its mean)² dt, rad² s.
    memory: float = 100.0  # s, of the search's sums.
    gate: float = 4.0  # The least ratio of the explained to the remaining sum of squares,
    rotation_credit: float = 0.35  # divided by 1 + this × the rotation.
    significance: float = 20.0  # The least ratio of the explained sum to the filter's variance.
    ridge: float = 0.004  # An axis with less than this fraction of the rotation gets no offset.
    drift_seconds: float = 0.9  # The unknown gyro bias is taken to act for this long,
    fault_weight: float = 2.2  # and the variance of a gyro fault to count this many times.
    observable: float = 0.3  # The rotation across an axis that makes its offset observable.
    jump: float = 0.5  # The search restarts if a reading changes this much beyond its rotation.


@dataclass(frozen=True)
class SecondPassSettings:
    """How the smoother's second forward pass uses the noise that the first one found."""

    lead: float = 3.7  # s. A gyro fault's noise is moved to rotations about this long before it.
    weight: float = 2.0  # A factor on that noise, and on the future speed² and disturbance².


@dataclass(frozen=True)
class SigmaSettings:
    """Errors that the filter cannot observe. They widen the reported sigma, and nothing else."""

    tilt: float = 0.35 * DEGREE  # rad: the accelerometer's offset, and its mounting in its case.
    timing: float = 0.004  # s: the error of a timestamp. Times the rate, it is an angle.
    disturbance_fraction: float = 0.15  # The persistent part of the field's usual innovation.


@dataclass(frozen=True)
class PresenceSettings:
    """Limits for the checks that each sensor has readings, and that the force includes gravity."""

    window: float = 2.0  # s, over which the specific force is averaged.
    gravity_factor: float = 2.0  # That mean must be within this factor of gravity.
    max_wait: float = 10.0  # s allowed for a first reading, and for gravity: beyond any free fall.


SENSOR, CLIPPING, MOTION = SensorSettings(), ClippingSettings(), MotionSettings()
VEHICLE, FAULT, ALIGNMENT = VehicleSettings(), GyroFaultSettings(), AlignmentSettings()
REST, FIELD, IRON = RestSettings(), FieldSettings(), IronSettings()
SECOND_PASS, SIGMA, PRESENCE = SecondPassSettings(), SigmaSettings(), PresenceSettings()
