"""The frames around an integrator: the body's mounting, a level start, and the vertical.

A stage's `push` takes a block of rows and yields those that are ready; `flush` yields the rest."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from imuq.errors import ImuqError
from imuq.integrators.gyro import GyroIntegrator
from imuq.options import is_level, numbers
from imuq.report import Report
from imuq.rotation import IDENTITY, conjugate, from_euler, rotate, to_euler, to_matrix
from imuq.samples import SENSORS, Samples, Source, mount_text
from imuq.stream import Chain, Floats, Map, Mask, Out, Stage
from imuq.track import Track, describe_attitude, reframed
from imuq.units import GRAVITY

LEVELLING_SECONDS = 0.5  # How much of the accelerometer's first readings is averaged.
MAX_ROWS = 1 << 14  # Bounds the wait for an accelerometer that never reads, or a constant clock.
MAX_FORCE_ERROR = 0.1  # g. More scatter, or a norm further from 1 g, means other forces.
MAX_REST_CHANGE = 0.02  # g, between the means of the two halves of a rest.
STEEPEST_PITCH = 80.0  # Degrees. Beyond it, 1° of tilt moves the x axis's heading by over 5°.


def from_degrees(option: str, angles: str | Sequence[float]) -> Floats:
    """The quaternion of ROLL,PITCH,YAW in degrees. `option`, such as `--mount`, is for errors."""
    return from_euler(np.radians(numbers(option, angles, "ROLL,PITCH,YAW")))


def rotated(block: Samples, q: Floats) -> Samples:
    """The samples with every reading v replaced by q v q*."""
    matrix = to_matrix(q)
    readings = {name: getattr(block, name) for name in SENSORS}
    return replace(block, **{n: (matrix @ v.T).T for n, v in readings.items() if v is not None})


class Mounting(Stage[Samples, Samples]):
    """Rotates samples from the sensor's axes to the body's, where q_sensor = q_body · mount.
    The mount is given, or measured from gravity."""

    def __init__(self, source: Source, world: str, report: Report) -> None:
        self._source, self._report, self._mount = source, report, IDENTITY
        self._stage = (  # `_rotation_stage` sets `_mount`: now, or once the tilt is measured.
            LevelStart("--mount", self._rotation_stage, world, report, at_rest=True)
            if is_level(source.mount)
            else self._rotation_stage(from_degrees("--mount", str(source.mount)))
        )

    def push(self, block: Samples) -> Iterator[Samples]:
        return self._stage.push(block)

    def flush(self) -> Iterator[Samples]:
        return self._stage.flush()

    def in_sensor_frame(self, *stages: Stage[Track, Track]) -> Stage[Track, Track]:
        """Chain `stages` between a conversion of the body's track to the sensor's, and back."""
        to_sensor = Map[Track, Track](lambda track: reframed(track, body=self._mount))
        to_body = Map[Track, Track](lambda track: reframed(track, body=conjugate(self._mount)))
        return Chain(to_sensor, *stages, to_body)

    def _rotation_stage(self, mount: Floats) -> Stage[Samples, Samples]:
        """Store and report the quaternion `mount`, and return a stage that rotates by it."""
        self._mount, degrees = mount, np.degrees(to_euler(mount))
        angles = describe_attitude(mount)
        self._report.state("mount", angles + ", from gravity" * is_level(self._source.mount))
        if is_level(self._source.mount) and abs(degrees[1]) > STEEPEST_PITCH:
            self._report.warn(
                "mount",
                "--mount level takes the sensor's x axis for forward, but that is almost vertical, "
                "so the body's roll and pitch may be mixed",
                "Make x the forward axis with --axes, such as -z,y,x; or give the angles.",
            )
        source = replace(self._source, mount=mount_text(degrees))
        return Map(lambda block: replace(rotated(block, mount), source=source))


class LevelStart(Stage[Samples, Out]):
    """Holds the first rows to measure the tilt from gravity, then passes all rows to the stage
    `make(tilt)`. The tilt is a quaternion with yaw 0. `option` is the flag named in messages."""

    def __init__(
        self,
        option: str,
        make: Callable[[Floats], Stage[Samples, Out]],
        world: str,
        report: Report,
        at_rest: bool = False,
    ) -> None:
        self._option, self._make, self._world, self._report = option, make, world, report
        self._at_rest = at_rest  # Whether to warn also if the specific force drifts.
        self._held: Samples | None = None  # The rows so far, until the tilt is known.
        self._stage: Stage[Samples, Out] | None = None  # The result of `make`, from then on.

    def push(self, block: Samples) -> Iterator[Out]:
        if self._stage:
            yield from self._stage.push(block)
            return
        held = self._held = Samples.join([self._held, block]) if self._held else block
        if held.accel is None or len(held) >= MAX_ROWS or _levelling_rows(held, held.accel)[1]:
            yield from self._begin(held)

    def flush(self) -> Iterator[Out]:
        if self._held:
            yield from self._begin(self._held)
        if self._stage:
            yield from self._stage.flush()

    def _begin(self, held: Samples) -> Iterator[Out]:
        """Make the stage from the tilt of the held rows, and push them through it."""
        self._held = None
        x, y, z = self._mean_force(held) * (-1 if self._world == "ned" else 1)  # The world's z.
        tilt = math.atan2(y + 0.0, z), math.atan2(-x, math.hypot(y, z))  # Roll and pitch, in rad.
        self._stage = self._make(from_euler([*tilt, 0.0]))
        return self._stage.push(held)

    def _mean_force(self, samples: Samples) -> Floats:
        """The mean specific force at the start, in m/s², in the body frame of the first sample. The
        readings are rotated back by the gyro, unless they scatter less as they are: then that
        rotation was the gyro's bias. Raises ImuqError if there are none; warns if unsteady."""
        accel = samples.accel
        if accel is None or not (rows := _levelling_rows(samples, accel)[0]).any():
            problem = "needs an accelerometer, and the first samples have no reading of one"
            remedy = "Name its columns with --accel, or give the angles instead."
            raise ImuqError(f"{self._option} level {problem}", remedy)
        (track,), accel = GyroIntegrator().run([samples]), accel[rows]
        readings = min(accel, rotate(track.q[rows], accel), key=_rms_deviation)
        up = readings.mean(axis=0)
        error = max(_rms_deviation(readings), abs(math.hypot(*up) - GRAVITY))
        unsteady = error > MAX_FORCE_ERROR * GRAVITY
        if self._at_rest and len(accel) > 1:
            early, late = (half.mean(axis=0) for half in np.array_split(accel, 2))
            unsteady |= math.dist(early, late) > MAX_REST_CHANGE * GRAVITY
        if unsteady:
            cause = "the accelerometer does not show gravity alone at the start"
            message = f"{cause}, so the tilt of {self._option} level is uncertain"
            otherwise = "give the angles" if self._at_rest else "use --fuse 6d"
            self._report.warn("level", message, f"Start at rest, or {otherwise}.")
        return up


def _levelling_rows(samples: Samples, accel: Floats) -> tuple[Mask, bool]:
    """A mask of the accelerometer's readings within LEVELLING_SECONDS of its first one, and whether
    the samples go on beyond that time."""
    valid = (np.abs(accel).sum(axis=1) > 0) & (np.arange(len(accel)) < MAX_ROWS)  # Not 0 or NaN.
    later = np.logical_or.accumulate(samples.t > samples.t[valid.argmax()] + LEVELLING_SECONDS)
    return valid & ~later, bool(valid.any() and later[-1])


def _rms_deviation(vectors: Floats) -> float:
    """The RMS distance of (n, 3) vectors from their mean."""
    return math.sqrt(vectors.var(axis=0).sum())


def up_in(world: str) -> Floats:
    """The upward unit vector in the named world frame: −z in `ned`, else +z."""
    return np.array([0.0, 0.0, -1.0 if world == "ned" else 1.0])


class WithAcceleration(Stage[Samples, Track]):
    """Wraps an integrator, and adds the linear acceleration q a q* − g to its track, in m/s², in
    the `frame` "world" or "body". Between the readings of a slower accelerometer, the last value is
    held in the world's frame, where gravity stays out of it however the body turns."""

    HOLD_SECONDS = 0.25
    LARGEST_MEAN = 0.25 * GRAVITY  # m/s². Few bodies sustain it; a vertical 15° off gives as much.

    def __init__(
        self, integrator: Stage[Samples, Track], frame: str, world: str, report: Report
    ) -> None:
        self._report, self._sum, self._count = report, np.zeros(3), 0  # For the mean acceleration.
        self._integrator, self._frame, self._gravity = integrator, frame, GRAVITY * up_in(world)
        self._waiting: deque[Floats] = deque()  # The readings of rows that the integrator holds.
        self._last = np.full(4, np.nan)  # (t, x, y, z): the last valid world-frame acceleration.

    def push(self, block: Samples) -> Iterator[Track]:
        if block.accel is None:
            problem = "--acceleration needs an accelerometer, and none was found"
            raise ImuqError(problem, "Name its columns with --accel X,Y,Z, or drop --acceleration.")
        self._waiting.append(block.accel)
        return map(self._with_acceleration, filter(None, self._integrator.push(block)))

    def flush(self) -> Iterator[Track]:
        """Yield the last rows, and warn if the mean acceleration suggests leftover gravity."""
        yield from map(self._with_acceleration, filter(None, self._integrator.flush()))
        if (mean := math.hypot(*self._sum) / max(self._count, 1)) > self.LARGEST_MEAN:
            found = f"the acceleration averages {mean:.1f} m/s² in one direction"
            remedy = "Check the start pose and --world, or let --fuse 6d find the vertical."
            self._report.warn("gravity left", f"{found}, as if gravity were left in it", remedy)

    def _with_acceleration(self, track: Track) -> Track:
        """Pop one waiting reading for each row, and return the track with its acceleration."""
        parts, missing = [], len(track)
        while missing:
            readings = self._waiting.popleft()
            parts.append(readings[:missing])
            if len(readings) > missing:
                self._waiting.appendleft(readings[missing:])
            missing -= len(parts[-1])
        in_world = rotate(track.q, np.concatenate(parts)) - self._gravity
        acceleration = self._fill_missing(track.t, in_world)
        if self._frame == "body":
            acceleration = rotate(conjugate(track.q), acceleration)
        return replace(track, acceleration=acceleration, acceleration_frame=self._frame)

    def _fill_missing(self, t: Floats, values: Floats) -> Floats:
        """Fill each NaN row of the (n, 3) `values` from the last valid one, if that is at most
        HOLD_SECONDS older. Also adds the valid rows to `_sum` and `_count`."""
        valid = np.isfinite(values.sum(axis=1))
        self._sum += values[valid].sum(axis=0)
        self._count += int(valid.sum())
        rows = np.vstack([self._last, np.column_stack([t, values])[valid]])[np.cumsum(valid)]
        self._last = rows[-1]
        return np.where((t - rows[:, 0] <= self.HOLD_SECONDS)[:, None], rows[:, 1:], np.nan)
