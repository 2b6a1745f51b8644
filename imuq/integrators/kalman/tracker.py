"""From samples to intervals, and from the filter's estimates back to one attitude for each row.

An interval is the rows between two updates of the filter, and a node is the estimate at its end.
The strapdown frame is the one in which the uncorrected gyro is integrated; R is body to that frame.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from imuq.errors import ImuqError
from imuq.integrators.kalman import model, strapdown
from imuq.integrators.kalman.filter import Filter
from imuq.integrators.kalman.model import GYRO_BIAS, GYRO_ERRORS, Estimate, Quaternion, product
from imuq.integrators.kalman.settings import ALIGNMENT, PRESENCE, SIGMA
from imuq.integrators.kalman.strapdown import Increments, Interval, Records, multiply, unpack
from imuq.options import TrackSettings
from imuq.report import Report
from imuq.rotation import IDENTITY, conjugate, continuous, from_axis_angle, from_rotvec, rotate
from imuq.rotation.algebra import length
from imuq.rotation.representations import between_worlds
from imuq.samples import Samples
from imuq.stream import Floats, Mark, Mask, Stage
from imuq.track import Track
from imuq.units import GRAVITY

# `q` is from the strapdown frame to the world; `gyro_errors` are the bias b and the 3 × 3 scale and
# misalignment S; `frame_rate` is the smoother's rad/s; `variances` are of tilt and heading, rad².
NODE = np.dtype(
    [("q", float, 4), ("gyro_errors", float, 12), ("frame_rate", float, 3), ("variances", float, 2)]
)
Node = tuple[Quaternion, Floats, float, tuple[float, float]]


class FusionSetup:
    """Makes filters from the settings, and converts their north-west-up estimates to nodes."""

    def __init__(self, settings: TrackSettings, start: Floats | None, report: Report) -> None:
        self.with_mag = settings.fuse == "9d"
        self.start = start  # The quaternion of the first attitude, if the user gave one.
        self.with_sigma = settings.uncertainty  # Whether the track gets uncertainty columns.
        self._from_north = self.with_mag and start is None  # Whether heading 0 is magnetic north.
        self._report = report
        # The filter works in nwu. Without north, enu is the same: z is up and yaw 0 is along x.
        world = "nwu" if settings.world == "enu" and not self.with_mag else settings.world
        to_world = between_worlds("nwu", world)
        self.to_world, self.from_world = _quaternion(to_world), _quaternion(conjugate(to_world))
        sensors = "gravity and magnetic north" if self.with_mag else "gravity"
        smoothed = ", smoothed" if settings.smooth else ""
        report.state("fusion", f"{sensors}{smoothed}, in {settings.world}")
        if settings.method not in ("euler", "coning"):
            message = f"--method {settings.method} has no effect with --fuse"
            report.hint("fusion method", message, "Fusion always integrates by the coning rule.")

    def new_filter(self, earlier: Filter | None = None) -> Filter:
        """A filter at the stream's start. An `earlier` pass over it supplies the magnetic iron."""
        start = _quaternion(IDENTITY if self.start is None else self.start)
        given = self.start is not None
        return Filter(product(self.from_world, start), given, self.with_mag, earlier)

    def conclude(self, kalman: Filter) -> None:
        """Report the filter's final gyro bias and, in 9d, its findings on the magnetometer."""
        x, y, z = np.degrees(kalman.estimate.values[GYRO_BIAS])
        self._report.state("fused bias", f"{x:z.3f}, {y:z.3f}, {z:z.3f} °/s at the end")
        if kalman.compass:
            kalman.compass.conclude(kalman.estimate, self._report)

    def node(self, estimate: Estimate, north_variance: float) -> Node:
        """An estimate as a NODE in the user's world. The variances are 0 unless `with_sigma`.
        `north_variance`, in rad², is added to the heading's if that counts from magnetic north."""
        heading = model.rotation(0.0, 0.0, estimate.heading(self._from_north))
        level = product(heading, estimate.frame)
        variances = 0.0, 0.0
        if self.with_sigma:
            variance = estimate.heading_variance(self._from_north)
            variances = estimate.tilt_variance, variance + self._from_north * north_variance
        return product(self.to_world, level), estimate.values[GYRO_ERRORS], 0.0, variances


def _quaternion(q: Floats) -> Quaternion:
    """A (4,) array as a tuple of floats."""
    w, x, y, z = q.tolist()
    return w, x, y, z


class Propagator:
    """Computes each row's attitude: node × exp(Σ (frame_rate − R (b + S ω)) dt) × strapdown q.
    The node is the latest at or before the row, and the sum runs from there."""

    def __init__(self, with_sigma: bool) -> None:
        self._with_sigma = with_sigma
        self._node = np.zeros(1, NODE)  # The latest node of the earlier blocks.
        self._angle = np.zeros((1, 3))  # rad: the sum, from that node to the last row so far.

    def track(self, steps: Increments, new_nodes: Records) -> Track:
        """The track of these rows. `new_nodes` has one for each row that closes an interval."""
        nodes = self._node
        if len(new_nodes):
            nodes = np.concatenate([nodes, new_nodes])
            nodes["q"] = continuous(nodes["q"])
        latest = steps.closes.cumsum()  # Each row's index into `nodes`.
        errors = nodes["gyro_errors"].take(latest, axis=0)
        gain = errors[:, 3:].reshape(-1, 3, 3)
        rate_error = errors[:, :3] + np.einsum("nij,nj->ni", gain, steps.gyro)
        drift = np.einsum("nij,nj->ni", steps.axes, rate_error)
        rates = nodes["frame_rate"].take(latest, axis=0) - drift
        angle = (rates * steps.dt[:, None]).cumsum(axis=0)
        # Restart the sum at each new node; the rows before the first continue the last block's.
        angle -= np.concatenate([-self._angle, angle[steps.closes]]).take(latest, axis=0)
        self._node, self._angle = nodes[-1:], angle[-1:]
        q = multiply(multiply(nodes["q"].take(latest, axis=0), from_rotvec(angle)), steps.q)
        sigma = _sigma(nodes["variances"][latest], steps.gyro) if self._with_sigma else None
        return Track(steps.t, steps.origin, steps.marks, q=q, sigma=sigma)


def _sigma(variances: Floats, gyro: Floats) -> Floats:
    """The (n, 2) sigmas of tilt and heading in rad, at most π, from the filter's `variances` plus
    what it cannot observe: a timing error times the `gyro` rate, and a constant tilt error."""
    unmodelled = SIGMA.timing**2 * np.square(gyro).sum(axis=1, keepdims=True) + (SIGMA.tilt**2, 0.0)
    return np.sqrt((variances + unmodelled).clip(0.0, math.pi**2))


class Fusion(Stage[Samples, Track]):
    """The Kalman filter as a stage. Every row comes out at once, and uses no later sample."""

    def __init__(
        self, settings: TrackSettings, report: Report, start: Floats | None = None
    ) -> None:
        self._setup = FusionSetup(settings, start, report)
        self._strapdown = strapdown.Strapdown(self._setup.with_mag)
        self._preintegrator = strapdown.Preintegrator()
        self._sensor_check = SensorCheck(self._setup.with_mag, report)
        self._filter = self._setup.new_filter()
        self._propagator = Propagator(settings.uncertainty)
        self._averaging = InitialAveraging(self._setup.with_mag)

    def push(self, block: Samples) -> Iterator[Track]:
        """Step the filter for each interval that ends in the block; yield the block's track."""
        self._sensor_check.check_columns(block)
        steps = self._strapdown.push(block)
        kalman, nodes, resting = self._filter, [], [self._filter.resting]
        for interval in unpack(self._preintegrator.push(steps)):
            self._sensor_check.observe(interval)
            kalman.step(interval)
            nodes.append(self._setup.node(kalman.estimate, kalman.north_variance))
            resting.append(kalman.resting)
        track = self._propagator.track(steps, np.array(nodes, NODE))
        if self._setup.start is not None or self._averaging.over:
            yield track
            return
        q = multiply(np.array([self._setup.from_world]), track.q)  # The averaging works in nwu.
        q = self._averaging.correct(steps, q, np.array(resting)[steps.closes.cumsum()])
        yield replace(track, q=multiply(np.array([self._setup.to_world]), q))

    def flush(self) -> Iterator[Track]:
        """Raise if a sensor or gravity was missing, else report the results. Yields no rows."""
        self._sensor_check.finish()
        self._setup.conclude(self._filter)
        yield from ()


UP = np.array([0.0, 0.0, 1.0])


class InitialAveraging:
    """Improves the output in the first seconds, before the filter has had a few updates.
    A row's tilt is corrected towards the mean specific force so far, and its heading towards the
    mean field, both in the strapdown frame. The correction fades to 0, and is not fed back."""

    def __init__(self, with_mag: bool) -> None:
        self.over = False  # Whether the averaging has ended.
        self._with_mag = with_mag
        self._seconds = self._accel_count = np.zeros(1)  # Totals since the first row.
        self._force_sum = self._field_sum = np.zeros((1, 3))  # Of readings, in the strapdown frame.

    def correct(self, steps: Increments, q: Floats, resting: Mask) -> Floats:
        """Add the rows to the sums, and return their north-west-up attitudes `q`, corrected.
        A gap or a `resting` row ends the averaging, by counting as its whole duration."""
        # A gap changes the strapdown frame; at rest the filter is better, as it measures the bias.
        dt = np.where(steps.marked(Mark.GAP) | resting, ALIGNMENT.averaging_seconds, steps.dt)
        seconds = _carried_sum(self._seconds, dt)
        accel_count = _carried_sum(self._accel_count, np.sign(length(steps.accel)[:, 0]))
        force = _carried_sum(self._force_sum, rotate(steps.q, steps.accel))
        field = _carried_sum(self._field_sum, rotate(steps.q, steps.mag))
        self._seconds, self._accel_count = seconds[-1:], accel_count[-1:]
        self._force_sum, self._field_sum = force[-1:], field[-1:]
        self.over = bool(seconds[-1] >= ALIGNMENT.averaging_seconds)

        seconds_left = ALIGNMENT.averaging_seconds - seconds
        weight = np.clip(seconds_left / ALIGNMENT.averaging_fade, 0, 1)
        weight *= length(force)[:, 0] > ALIGNMENT.min_force * accel_count  # 0 in a free fall.
        frame = multiply(q, conjugate(steps.q))
        up = rotate(frame, force)
        tilt = np.arctan2(np.hypot(up[:, 0], up[:, 1]), up[:, 2])
        correction = from_axis_angle(np.cross(up, UP), weight * tilt)
        if self._with_mag:
            north, west, _ = rotate(multiply(correction, frame), field).T
            heading = np.where(field.any(axis=1), np.arctan2(west, north), 0.0)
            correction = multiply(from_rotvec(np.outer(-weight * heading, UP)), correction)
        return multiply(correction, q)


def _carried_sum(last: Floats, terms: Floats) -> Floats:
    """The cumulative sum of `terms`, continuing from the one-row array `last`."""
    return np.concatenate([last, terms]).cumsum(axis=0)[1:]


_REMEDIES = {
    "accelerometer": "Give the whole folder or zip, its own file with --accel-from, "
    "or its columns with --accel X,Y,Z; or drop --fuse.",
    "magnetometer": "Give the whole folder or zip, its own file with --mag-from, "
    "or its columns with --mag X,Y,Z; or use --fuse 6d.",
}


class SensorCheck:
    """Raises ImuqError if a sensor is missing, or if the accelerometer's readings lack gravity.
    Gravity is the mean of the force in the strapdown frame, where other accelerations cancel."""

    def __init__(self, with_mag: bool, report: Report) -> None:
        self._option = "--fuse 9d" if with_mag else "--fuse 6d"  # For messages.
        self._report = report
        self._missing = list(_REMEDIES) if with_mag else ["accelerometer"]  # With no reading yet.
        self._seconds = 0.0  # The time observed while a sensor was missing.
        self._accel_seconds = self._window_seconds = 0.0  # Of readings: in all, and in this window.
        self._impulse = np.zeros(3)  # m/s: ∫ force dt over the current averaging window.
        self._gravity = 0.0  # m/s²: the norm of the last window's mean force.
        self._started = False  # Whether any block has arrived.

    def check_columns(self, block: Samples) -> None:
        """Raise if the samples have no array for a sensor that fusion needs."""
        self._started = True
        for sensor, readings in ("accelerometer", block.accel), ("magnetometer", block.mag):
            if readings is None and sensor in self._missing:
                problem = f"{self._option} needs the {sensor}, and none was found"
                raise ImuqError(problem, _REMEDIES[sensor])

    def observe(self, interval: Interval) -> None:
        """Add an interval. Until gravity is found, test the mean force of each PRESENCE.window.
        After PRESENCE.max_wait, warn of a sensor with no reading, or raise for no gravity."""
        if self._missing:
            self._note_readings(interval)
        if self._has_gravity:
            return
        self._impulse += interval.sums[:, strapdown.IMPULSE]
        self._window_seconds += interval.accel_seconds
        self._accel_seconds += interval.accel_seconds
        if self._window_seconds >= PRESENCE.window:
            self._close_window()
            if self._accel_seconds >= PRESENCE.max_wait:
                self._require_gravity()

    def finish(self) -> None:
        """At the stream's end, raise if a sensor had no reading or no window's mean was gravity."""
        if not self._started:
            return
        if self._missing:
            sensor = self._missing[0]
            problem = f"needs the {sensor}, and its columns hold only zeros or blanks"
            raise ImuqError(f"{self._option} {problem}", _REMEDIES[sensor])
        if self._window_seconds:
            self._close_window()
        self._require_gravity()

    def _note_readings(self, interval: Interval) -> None:
        """Drop sensors with a reading from `_missing`; warn of the rest at PRESENCE.max_wait."""
        read = {"accelerometer": interval.accel_seconds, "magnetometer": interval.mag_seconds}
        self._missing = [sensor for sensor in self._missing if not read[sensor]]
        before, self._seconds = self._seconds, self._seconds + interval.seconds
        if before < PRESENCE.max_wait <= self._seconds:
            for sensor in self._missing:
                self._report.warn(
                    f"silent {sensor}",
                    f"the {sensor} has no reading in the first {PRESENCE.max_wait:g} s, "
                    "so nothing corrects the drift there",
                    _REMEDIES[sensor],
                )

    @property
    def _has_gravity(self) -> bool:
        """Whether the last window's mean force is within PRESENCE.gravity_factor of gravity."""
        return 1 / PRESENCE.gravity_factor < self._gravity / GRAVITY < PRESENCE.gravity_factor

    def _close_window(self) -> None:
        """Store the norm of the window's mean force as `_gravity`, and start a new window."""
        self._gravity = float(np.linalg.norm(self._impulse)) / self._window_seconds
        self._impulse, self._window_seconds = np.zeros(3), 0.0

    def _require_gravity(self) -> None:
        """Raise ImuqError unless the last window's mean force was about that of gravity."""
        if not self._has_gravity:
            raise ImuqError(
                f"{self._option} needs gravity, but the accelerometer averages "
                f"{self._gravity:.2g} m/s² instead of {GRAVITY:.1f}",
                "If it is a linear acceleration, with gravity taken out, name the raw columns with "
                "--accel X,Y,Z; if its unit is wrong, give --accel-unit.",
            )
