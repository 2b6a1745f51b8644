"""From samples to intervals, and from the filter's estimates back to one attitude for each row."""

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

# An estimate, as the rows after it need it. `q` is from the strapdown frame to the world;
# `gyro_errors` are b and S; `frame_rate` is the smoother's rad/s; then the variances of tilt and
# heading.
NODE = np.dtype(
    [("q", float, 4), ("gyro_errors", float, 12), ("frame_rate", float, 3), ("variances", float, 2)]
)
Node = tuple[Quaternion, Floats, float, tuple[float, float]]


class FusionSetup:
    """Makes filters from the settings, and converts their north-west-up estimates to nodes."""

    def __init__(self, settings: TrackSettings, start: Floats | None, report: Report) -> None:
        self.with_mag = settings.fuse == "9d"
        self.start = start
        self.with_sigma = settings.uncertainty
        self._from_north = self.with_mag and start is None
        self._report = report
        # Without north, yaw 0 is the x axis of any world, and only the vertical can differ.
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
        """A filter at the start of the stream, which an `earlier` one may have been through."""
        start = _quaternion(IDENTITY if self.start is None else self.start)
        given = self.start is not None
        return Filter(product(self.from_world, start), given, self.with_mag, earlier)

    def conclude(self, kalman: Filter) -> None:
        """Report what the filter has found by the end of the stream."""
        x, y, z = np.degrees(kalman.estimate.values[GYRO_BIAS])
        self._report.state("fused bias", f"{x:z.3f}, {y:z.3f}, {z:z.3f} °/s at the end")
        if kalman.compass:
            kalman.compass.conclude(kalman.estimate, self._report)

    def node(self, estimate: Estimate, north_variance: float) -> Node:
        """An estimate as a NODE in the user's world. `north_variance` is added to the heading's."""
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
    """Gives each row the attitude node × exp(−Σ R (b + S ω) dt) × strapdown attitude.
    The node is the latest at or before the row, and the sum runs from there."""

    def __init__(self, with_sigma: bool) -> None:
        self._with_sigma = with_sigma
        self._node = np.zeros(1, NODE)
        self._angle = np.zeros((1, 3))

    def track(self, steps: Increments, new_nodes: Records) -> Track:
        """The track of these rows. `new_nodes` has one for each row that closes an interval."""
        nodes = self._node
        if len(new_nodes):
            nodes = np.concatenate([nodes, new_nodes])
            nodes["q"] = continuous(nodes["q"])
        latest = steps.closes.cumsum()
        errors = nodes["gyro_errors"].take(latest, axis=0)
        gain = errors[:, 3:].reshape(-1, 3, 3)
        excess = errors[:, :3] + np.einsum("nij,nj->ni", gain, steps.gyro)
        drift = np.einsum("nij,nj->ni", steps.axes, excess)
        rates = nodes["frame_rate"].take(latest, axis=0) - drift
        angle = (rates * steps.dt[:, None]).cumsum(axis=0)
        angle -= np.concatenate([-self._angle, angle[steps.closes]]).take(latest, axis=0)
        self._node, self._angle = nodes[-1:], angle[-1:]

        q = multiply(multiply(nodes["q"].take(latest, axis=0), from_rotvec(angle)), steps.q)
        sigma = _sigma(nodes["variances"][latest], steps.gyro) if self._with_sigma else None
        return Track(steps.t, steps.origin, steps.marks, q=q, sigma=sigma)


def _sigma(variances: Floats, gyro: Floats) -> Floats:
    """Each row's (n, 2) sigma of tilt and heading, in rad, including the errors in SIGMA."""
    unmodelled = SIGMA.timing**2 * np.square(gyro).sum(axis=1, keepdims=True) + (SIGMA.tilt**2, 0.0)
    return np.sqrt((variances + unmodelled).clip(0.0, math.pi**2))


class Fusion(Stage[Samples, Track]):
    """The filter as a stage. Every row comes out at once, and uses no later sample."""

    def __init__(
        self, settings: TrackSettings, report: Report, start: Floats | None = None
    ) -> None:
        self._setup = FusionSetup(settings, start, report)
        self._strapdown = strapdown.Strapdown(self._setup.with_mag)
        self._preintegrator = strapdown.Preintegrator()
        self._presence = SensorCheck(self._setup.with_mag, report)
        self._filter = self._setup.new_filter()
        self._rows = Propagator(settings.uncertainty)
        self._initial = InitialAveraging(self._setup.with_mag)

    def push(self, block: Samples) -> Iterator[Track]:
        self._presence.check_columns(block)
        steps = self._strapdown.push(block)
        kalman, nodes, resting = self._filter, [], [self._filter.resting]
        for interval in unpack(self._preintegrator.push(steps)):
            self._presence.observe(interval)
            kalman.step(interval)
            nodes.append(self._setup.node(kalman.estimate, kalman.north_variance))
            resting.append(kalman.resting)
        track = self._rows.track(steps, np.array(nodes, NODE))
        if self._setup.start is not None or self._initial.over:
            yield track
            return
        q = multiply(np.array([self._setup.from_world]), track.q)
        q = self._initial.correct(steps, q, np.array(resting)[steps.closes.cumsum()])
        yield replace(track, q=multiply(np.array([self._setup.to_world]), q))

    def flush(self) -> Iterator[Track]:
        self._presence.finish()
        self._setup.conclude(self._filter)
        yield from ()


UP = np.array([0.0, 0.0, 1.0])


class InitialAveraging:
    """Improves the output in the first seconds, before the filter has had a few updates.

    A row's tilt comes from the mean specific force so far, and its heading from the mean field,
    both in the strapdown frame. The weight fades to 0. The filter itself is not affected.
    """

    def __init__(self, with_mag: bool) -> None:
        self.over = False
        self._with_mag = with_mag
        self._seconds = self._readings = np.zeros(1)
        self._force = self._field = np.zeros((1, 3))

    def correct(self, steps: Increments, q: Floats, resting: Mask) -> Floats:
        """The north-west-up attitudes `q`, corrected. A rest or a gap ends the averaging."""
        # After a gap the strapdown frame is another; at rest the filter knows the bias too.
        dt = np.where(steps.marked(Mark.GAP) | resting, ALIGNMENT.averaging_seconds, steps.dt)
        seconds = _carried_sum(self._seconds, dt)
        readings = _carried_sum(self._readings, np.sign(length(steps.accel)[:, 0]))
        force = _carried_sum(self._force, rotate(steps.q, steps.accel))
        field = _carried_sum(self._field, rotate(steps.q, steps.mag))
        self._seconds, self._readings = seconds[-1:], readings[-1:]
        self._force, self._field = force[-1:], field[-1:]
        self.over = bool(seconds[-1] >= ALIGNMENT.averaging_seconds)

        left = ALIGNMENT.averaging_seconds - seconds
        weight = np.clip(left / ALIGNMENT.averaging_fade, 0, 1)
        weight *= length(force)[:, 0] > ALIGNMENT.min_force * readings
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
    """Refuses to fuse if a sensor is missing, or if the accelerometer shows no gravity.
    Gravity is the mean of the force in the strapdown frame, where other accelerations cancel."""

    def __init__(self, with_mag: bool, report: Report) -> None:
        self._option = "--fuse 9d" if with_mag else "--fuse 6d"
        self._report = report
        self._missing = list(_REMEDIES) if with_mag else ["accelerometer"]
        self._seconds = self._accel_seconds = self._window_seconds = 0.0
        self._impulse = np.zeros(3)
        self._gravity = 0.0
        self._started = False

    def check_columns(self, block: Samples) -> None:
        """Raise if the samples have no array for a sensor that fusion needs."""
        self._started = True
        for sensor, readings in ("accelerometer", block.accel), ("magnetometer", block.mag):
            if readings is None and sensor in self._missing:
                problem = f"{self._option} needs the {sensor}, and none was found"
                raise ImuqError(problem, _REMEDIES[sensor])

    def observe(self, interval: Interval) -> None:
        """Note an interval's readings, and test each PRESENCE.window until gravity shows."""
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
        """At the stream's end, raise if a sensor never read or gravity never showed."""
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
        """Note which sensors have read, and warn of the others after PRESENCE.max_wait."""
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
        """Take the norm of the window's mean specific force for gravity, and start a new window."""
        self._gravity = float(np.linalg.norm(self._impulse)) / self._window_seconds
        self._impulse, self._window_seconds = np.zeros(3), 0.0

    def _require_gravity(self) -> None:
        """Raise unless the last window showed gravity."""
        if not self._has_gravity:
            raise ImuqError(
                f"{self._option} needs gravity, but the accelerometer averages "
                f"{self._gravity:.2g} m/s² instead of {GRAVITY:.1f}",
                "If it is a linear acceleration, with gravity taken out, name the raw columns with "
                "--accel X,Y,Z; if its unit is wrong, give --accel-unit.",
            )
