"""From samples to intervals, and from the filter's estimates back to one attitude for each row."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from imuq.errors import ImuqError
from imuq.integrators.kalman import strapdown
from imuq.integrators.kalman.filter import Filter
from imuq.integrators.kalman.model import (
    GYRO_BIAS,
    GYRO_ERRORS,
    Estimate,
    Quaternion,
    product,
    turn,
)
from imuq.integrators.kalman.settings import ALIGNMENT, PRESENCE, SIGMA
from imuq.integrators.kalman.strapdown import (
    Increments,
    Interval,
    Preintegrator,
    Records,
    Strapdown,
    multiply,
    unpack,
)
from imuq.options import TrackSettings
from imuq.report import Report
from imuq.rotation import (
    IDENTITY,
    between_worlds,
    conjugate,
    continuous,
    from_axis_angle,
    from_rotvec,
    rotate,
)
from imuq.rotation.algebra import length
from imuq.samples import Samples
from imuq.stream import Floats, Mark, Mask, Stage
from imuq.track import Track
from imuq.units import GRAVITY

NODE = np.dtype(
    [("q", float, 4), ("gyro_errors", float, 12), ("slip", float, 3), ("variances", float, 2)]
)
"""An estimate, as the rows up to the next one need it: strapdown frame to world; b and S; a further
rate at which the frame turns, in rad/s about its own axes; those of tilt and heading."""
Node = tuple[Quaternion, Floats, float, tuple[float, float]]


class Setup:
    """What the settings mean for the filter, which works in north-west-up."""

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
            report.hint(
                "fusion method",
                f"--method {settings.method} has no effect with --fuse",
                "Fusion always integrates by the coning rule.",
            )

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
        """An entry of NODE. `north_variance` is what the compass adds to the heading's."""
        level = product(turn(0.0, 0.0, estimate.heading(self._from_north)), estimate.frame)
        variances = 0.0, 0.0
        if self.with_sigma:
            heading = estimate.heading_variance(self._from_north)
            variances = estimate.tilt_variance, heading + self._from_north * north_variance
        return product(self.to_world, level), estimate.values[GYRO_ERRORS], 0.0, variances


def _quaternion(q: Floats) -> Quaternion:
    w, x, y, z = q.tolist()
    return w, x, y, z


class Propagator:
    """Gives each row the attitude node × exp(−Σ R (b + S ω) dt) × strapdown attitude.

    The node is the latest at or before the row, and the sum runs from there.
    """

    def __init__(self, with_sigma: bool) -> None:
        self._with_sigma = with_sigma
        self._node = np.zeros(1, NODE)
        self._turned = np.zeros((1, 3))

    def track(self, steps: Increments, new_nodes: Records) -> Track:
        """`new_nodes` has one node for each row that closes an interval."""
        nodes = self._node
        if len(new_nodes):
            nodes = np.concatenate([nodes, new_nodes])
            nodes["q"] = continuous(nodes["q"])
        latest = steps.closes.cumsum()
        errors = nodes["gyro_errors"].take(latest, axis=0)
        gain = errors[:, 3:].reshape(-1, 3, 3)
        excess = errors[:, :3] + np.einsum("nij,nj->ni", gain, steps.gyro)
        rates = nodes["slip"].take(latest, axis=0) - np.einsum("nij,nj->ni", steps.axes, excess)
        turned = (rates * steps.dt[:, None]).cumsum(axis=0)
        turned -= np.concatenate([-self._turned, turned[steps.closes]]).take(latest, axis=0)
        self._node, self._turned = nodes[-1:], turned[-1:]

        q = multiply(multiply(nodes["q"].take(latest, axis=0), from_rotvec(turned)), steps.q)
        sigma = _sigma(nodes["variances"][latest], steps.gyro) if self._with_sigma else None
        return Track(steps.t, steps.origin, steps.marks, q=q, sigma=sigma)


def _sigma(variances: Floats, gyro: Floats) -> Floats:
    """Each row's spreads of tilt and heading, with the errors that the filter cannot see."""
    unseen = SIGMA.timing**2 * np.square(gyro).sum(axis=1, keepdims=True) + (SIGMA.tilt**2, 0.0)
    return np.sqrt((variances + unseen).clip(0.0, math.pi**2))


class Fusion(Stage[Samples, Track]):
    """The filter as a stage. Every row comes out at once, and uses no later sample."""

    def __init__(
        self, settings: TrackSettings, report: Report, start: Floats | None = None
    ) -> None:
        self._setup = Setup(settings, start, report)
        self._strapdown = Strapdown(self._setup.with_mag)
        self._preintegrator = Preintegrator()
        self._presence = SensorCheck(self._setup.with_mag, report)
        self._filter = self._setup.new_filter()
        self._rows = Propagator(settings.uncertainty)
        self._opening = Opening(self._setup.with_mag)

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
        if self._setup.start is not None or self._opening.over:
            yield track
            return
        q = multiply(np.array([self._setup.from_world]), track.q)
        q = self._opening.correct(steps, q, np.array(resting)[steps.closes.cumsum()])
        yield replace(track, q=multiply(np.array([self._setup.to_world]), q))

    def flush(self) -> Iterator[Track]:
        self._presence.finish()
        self._setup.conclude(self._filter)
        yield from ()


# The first seconds, in which each new reading is worth more than the filter's last update.
#
# Until the filter has had a few intervals, a row's tilt comes from the mean force so far, and its
# heading from the mean field, both taken in the strapdown frame. The filter itself is not affected.

UP = np.array([0.0, 0.0, 1.0])


class Opening:
    """Corrects attitudes in north-west-up, less and less until `over`."""

    def __init__(self, with_mag: bool) -> None:
        self.over = False
        self._with_mag = with_mag
        self._seconds = self._readings = np.zeros(1)
        self._force = self._field = np.zeros((1, 3))

    def correct(self, steps: Increments, q: Floats, resting: Mask) -> Floats:
        """The filter's attitudes `q`, improved. `resting` is its verdict at each row."""
        # After a gap the strapdown frame is another; at rest the filter knows the bias too.
        dt = np.where(steps.marked(Mark.GAP) | resting, ALIGNMENT.opening_seconds, steps.dt)
        seconds = _carried_sum(self._seconds, dt)
        readings = _carried_sum(self._readings, np.sign(length(steps.accel)[:, 0]))
        force = _carried_sum(self._force, rotate(steps.q, steps.accel))
        field = _carried_sum(self._field, rotate(steps.q, steps.mag))
        self._seconds, self._readings = seconds[-1:], readings[-1:]
        self._force, self._field = force[-1:], field[-1:]
        self.over = bool(seconds[-1] >= ALIGNMENT.opening_seconds)

        left = ALIGNMENT.opening_seconds - seconds
        weight = np.clip(left / ALIGNMENT.opening_fade, 0, 1)
        weight *= length(force)[:, 0] > ALIGNMENT.least_force * readings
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
    return np.concatenate([last, terms]).cumsum(axis=0)[1:]


# Refuses to fuse with a sensor that is missing, or an accelerometer that shows no gravity.

_REMEDIES = {
    "accelerometer": "Give the whole folder or zip, its own file with --accel-from, "
    "or its columns with --accel X,Y,Z; or drop --fuse.",
    "magnetometer": "Give the whole folder or zip, its own file with --mag-from, "
    "or its columns with --mag X,Y,Z; or use --fuse 6d.",
}


class SensorCheck:
    """Watches the start of a stream, until each sensor has shown itself.

    Gravity is the mean of the force in the strapdown frame, where other accelerations cancel.
    """

    def __init__(self, with_mag: bool, report: Report) -> None:
        self._option = "--fuse 9d" if with_mag else "--fuse 6d"
        self._report = report
        self._silent = list(_REMEDIES) if with_mag else ["accelerometer"]
        self._seconds = self._accel_seconds = self._window_seconds = 0.0
        self._impulse = np.zeros(3)
        self._gravity = 0.0
        self._started = False

    def check_columns(self, block: Samples) -> None:
        """Refuse samples that have no place for a sensor."""
        self._started = True
        for sensor, readings in ("accelerometer", block.accel), ("magnetometer", block.mag):
            if readings is None and sensor in self._silent:
                raise ImuqError(
                    f"{self._option} needs the {sensor}, and none was found", _REMEDIES[sensor]
                )

    def observe(self, interval: Interval) -> None:
        """Take in an interval."""
        if self._silent:
            self._listen(interval)
        if self._has_gravity:
            return
        self._impulse += interval.sums[:, strapdown.IMPULSE]
        self._window_seconds += interval.accel_seconds
        self._accel_seconds += interval.accel_seconds
        if self._window_seconds >= PRESENCE.window:
            self._close_window()
            if self._accel_seconds >= PRESENCE.patience:
                self._require_gravity()

    def finish(self) -> None:
        """Judge a stream that ended before it was clear."""
        if not self._started:
            return
        if self._silent:
            sensor = self._silent[0]
            raise ImuqError(
                f"{self._option} needs the {sensor}, and its columns hold only zeros or blanks",
                _REMEDIES[sensor],
            )
        if self._window_seconds:
            self._close_window()
        self._require_gravity()

    def _listen(self, interval: Interval) -> None:
        heard = {"accelerometer": interval.accel_seconds, "magnetometer": interval.mag_seconds}
        self._silent = [sensor for sensor in self._silent if not heard[sensor]]
        before, self._seconds = self._seconds, self._seconds + interval.seconds
        if before < PRESENCE.patience <= self._seconds:
            for sensor in self._silent:
                self._report.warn(
                    f"silent {sensor}",
                    f"the {sensor} has no reading in the first {PRESENCE.patience:g} s, "
                    "so nothing corrects the drift there",
                    _REMEDIES[sensor],
                )

    @property
    def _has_gravity(self) -> bool:
        return 1 / PRESENCE.gravity_factor < self._gravity / GRAVITY < PRESENCE.gravity_factor

    def _close_window(self) -> None:
        self._gravity = float(np.linalg.norm(self._impulse)) / self._window_seconds
        self._impulse, self._window_seconds = np.zeros(3), 0.0

    def _require_gravity(self) -> None:
        if not self._has_gravity:
            raise ImuqError(
                f"{self._option} needs gravity, but the accelerometer averages "
                f"{self._gravity:.2g} m/s² instead of {GRAVITY:.1f}",
                "If it is a linear "
                "acceleration, with gravity taken out, name the raw columns with --accel X,Y,Z; "
                "if its unit is wrong, give --accel-unit.",
            )
