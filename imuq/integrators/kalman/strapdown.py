"""Strapdown integration of the gyro, and pre-integration of the readings between updates.

Integrating the rates as measured gives each row an attitude in a frame that would be fixed if the
gyro were perfect: the strapdown frame. That needs nothing from the filter, so it is done a block at
a time, and the filter only has to follow the slow rotation of this frame in the world.
An interval is the run of rows between two updates of the filter; its last row closes it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from imuq import rotation
from imuq.integrators.gyro import running_product
from imuq.integrators.kalman.settings import CLIPPING, INTERVAL_SECONDS
from imuq.rotation import IDENTITY, from_rotvec, normalize
from imuq.samples import Samples
from imuq.stream import Block, Floats, Integers, Mark, Mask

Vector = Sequence[float]

BOUNDARY_SLACK = 1e-6  # Of an interval, so that rounding cannot move a row that is on a boundary.
LARGEST_FORCE = 1e5  # m/s². No accelerometer reads more, even in mg or in counts.
LARGEST_FIELD = 1e18  # A larger reading is a fault in any unit, and its powers could overflow.


@dataclass(frozen=True, eq=False, kw_only=True)
class Increments(Block):
    """Samples with their strapdown attitude. A row's step is the time since the row before."""

    dt: Floats  # s. Zero across a gap, and where the clock runs backwards.
    q: Floats  # (n, 4) body to strapdown frame, at the end of the step.
    axes: Floats  # (n, 3, 3) the same as a matrix R, in the middle of the step.
    gyro: Floats  # (n, 3) rad/s.
    accel: Floats  # (n, 3) m/s². Zero in rows with no reading, as is `mag`.
    mag: Floats  # (n, 3), in the log's unit.
    closes: Mask  # Whether the row is the last of an interval.


class Strapdown:
    """Integrates with the coning term Δθ[k−1] × Δθ[k] / 12, and divides the rows into intervals.
    An interval closes at the first row, every INTERVAL_SECONDS from there, at a gap, and at each
    sensor's first reading."""

    def __init__(self, with_mag: bool) -> None:
        self._with_mag = with_mag
        self._last_t: Floats | None = None  # (1,) s: the previous block's last time.
        self._clock = np.zeros(1)  # s: the sum of all steps so far, which leaves out gaps.
        self._last_angle = np.zeros(3)  # rad: the last row's Δθ, for the coning term.
        self._q = IDENTITY  # The last row's attitude, body to strapdown frame.
        self._unread = {"accel", "mag"} if with_mag else {"accel"}  # No reading from these yet.

    def push(self, block: Samples) -> Increments:
        """Integrate the next block: its rows with their attitudes, and which close an interval."""
        before = block.t[:1] if self._last_t is None else self._last_t
        elapsed = block.t - np.concatenate([before, block.t[:-1]])
        gaps = block.marked(Mark.GAP)
        dt = np.maximum(elapsed, 0) * ~gaps
        q, axes = self._integrate(block.gyro * dt[:, None])
        accel = _readings(block.accel, len(block), LARGEST_FORCE)
        mag = _readings(block.mag if self._with_mag else None, len(block), LARGEST_FIELD)
        closes = self._on_boundary(dt) | gaps
        closes[0] |= self._last_t is None
        self._last_t = block.t[-1:]
        for sensor, readings in ("accel", accel), ("mag", mag):
            if sensor in self._unread and readings.any():
                closes[readings.any(axis=1).argmax()] = True
                self._unread.remove(sensor)
        return Increments(
            block.t, block.origin, block.marks,
            dt=dt, q=q, axes=axes, gyro=block.gyro, accel=accel, mag=mag, closes=closes,
        )  # fmt: skip

    def _integrate(self, angles: Floats) -> tuple[Floats, Floats]:
        """Advance the attitude by (n, 3) increments Δθ in rad. Returns each row's quaternion,
        q[k] = q[k−1] exp(½ (Δθ[k] + Δθ[k−1] × Δθ[k] / 12)), and its matrix R at mid-step."""
        earlier = np.concatenate([self._last_angle[None], angles[:-1]])
        q = running_product(self._q, from_rotvec(angles + cross(earlier, angles) / 12))
        halfway = normalize(q + np.concatenate([self._q[None], q[:-1]]))
        self._last_angle, self._q = angles[-1], q[-1]
        return q, to_matrix(halfway)

    def _on_boundary(self, dt: Floats) -> Mask:
        """Add `dt`, in s, to the clock; True on reaching a multiple of INTERVAL_SECONDS."""
        clock = np.concatenate([self._clock, dt]).cumsum()
        self._clock = clock[-1:]
        boundaries = np.floor(clock / INTERVAL_SECONDS + BOUNDARY_SLACK)
        return boundaries[1:] > boundaries[:-1]


def _readings(values: Floats | None, count: int, largest: float) -> Floats:
    """(count, 3) `values`, with rows zeroed that have NaN or exceed ±`largest`; all 0 if None."""
    if values is None:
        return np.zeros((count, 3))
    valid = np.abs(values) < largest
    return values if valid.all() else np.where(valid.all(axis=1, keepdims=True), values, 0.0)


# Row-by-row products in two of numpy's calls each, for live blocks of a few rows.
#
# Each product is bilinear, so it is the outer product of its arguments times a constant table, and
# the table is the general function's result for the basis vectors.

_AXES, _UNITS = np.eye(3), np.eye(4)
_CROSS = np.cross(_AXES[:, None], _AXES).reshape(9, 3)
_PRODUCT = rotation.multiply(_UNITS[:, None], _UNITS).reshape(16, 4)
_SANDWICHES = rotation.multiply(
    rotation.multiply(_UNITS[:, None, None], _UNITS[1:]), rotation.conjugate(_UNITS)[:, None]
)
_MATRIX = _SANDWICHES[..., 1:].swapaxes(2, 3).reshape(16, 9)


def _bilinear(table: Floats, a: Floats, b: Floats) -> Floats:
    """The (n, k) bilinear product of (n, i) a and (n, j) b: a ⊗ b times an (i j, k) `table`."""
    return np.einsum("ni,nj->nij", a, b).reshape(-1, len(table)).dot(table)


def cross(a: Floats, b: Floats) -> Floats:
    """a × b, for (n, 3) vectors."""
    return _bilinear(_CROSS, a, b)


def multiply(p: Floats, q: Floats) -> Floats:
    """p q, for (n, 4) quaternions."""
    return _bilinear(_PRODUCT, p, q)


def to_matrix(q: Floats) -> Floats:
    """The (n, 3, 3) matrices of v → q v q*."""
    return _bilinear(_MATRIX, q, q).reshape(-1, 3, 3)


# Pre-integration: all that the filter needs to know of an interval, summed a block at a time.

MIN_WEIGHT = 1e-6  # s, so that a reading with no time before it still gives a direction.
MAX_WEIGHT = 1.0  # s. A reading stands for the time since the one before, up to this.

# The columns of an interval's sums, which are vectors in the strapdown frame. R is body to
# strapdown frame; ω, a and m are the readings; w is the time that a reading stands for.
GYRO_ERRORS = slice(0, 12)  # Σ R dt and Σ R ⊗ ω dt: how the gyro's bias and gain act.
TIME_INTEGRAL = slice(0, 3)  # Σ R dt.
ACCEL_ERRORS = slice(12, 16)  # Σ R w and Σ R (ω × a) w: how the accelerometer's bias and delay act.
AXES = slice(12, 15)  # Σ R w.
IMPULSE = 16  # Σ R a w.
DISPLACEMENT = 17  # Σ R a w × (time left).
CLIPPED_ANGLE = 18  # The axis and the likely size of the turn that the gyro missed by clipping.
MAG_AXES = slice(19, 22)  # The mean of R at the magnetometer's readings.
FIELD = 22  # Likewise of R m.
MAG_RATE = 23  # Likewise of R ω.


class Interval(NamedTuple):
    """The pre-integrated samples between two updates of the filter."""

    sums: Floats  # (3, 24): vectors in the strapdown frame, in columns GYRO_ERRORS to MAG_RATE.
    seconds: float
    rows: float  # The number of samples.
    accel_seconds: float  # The time that the accelerometer's readings cover, Σ w.
    mag_seconds: float  # Likewise for the magnetometer.
    gap: float  # Non-zero if it ends with a gap.
    clipped: float  # rad²: the square of the sum in column CLIPPED_ANGLE.
    rate_square: float  # The mean of |ω|², (rad/s)².
    angle_noise: float  # rad²: the variance that the gyro's measured white noise adds per axis.
    velocity_noise: float  # Likewise for the accelerometer, (m/s)².
    gyro: Vector  # rad/s: the mean in the body frame, as are `accel` (m/s²) and `mag`.
    accel: Vector
    mag: Vector


_SCALARS = [(name, float) for name in Interval._fields[1:-3]]
_VECTORS = [(name, float, 3) for name in Interval._fields[-3:]]
RECORD = np.dtype([("sums", float, (3, MAG_RATE + 1)), *_SCALARS, *_VECTORS])  # One Interval.
Records = NDArray[np.void]
NO_RECORDS: Records = np.empty(0, RECORD)


def unpack(records: Records) -> Iterator[Interval]:
    """An iterator that converts each row of a structured RECORD array to an Interval."""
    if not len(records):
        return iter(())
    others = (records[name].tolist() for name in Interval._fields[1:])
    return map(Interval, records["sums"], *others)


class Preintegrator:
    """Buffers rows, and reduces each interval to a RECORD once it has closed."""

    def __init__(self) -> None:
        self._pending: list[Increments] = []  # The rows of the interval that has not closed yet.
        self._gyro, self._accel, self._mag = _History(), _History(), _History()
        self._peak_rate = np.array([CLIPPING.min_range])  # rad/s: the highest on any axis so far.
        self._last_rate = np.zeros((1, 3))  # rad/s: the gyro in the last row that was summarized.

    def push(self, steps: Increments) -> Records:
        """Return a RECORD for each interval that these rows close; buffer the rows left over."""
        if not steps.closes.any():
            self._pending.append(steps)
            return NO_RECORDS
        end = np.flatnonzero(steps.closes)[-1] + 1
        closed = Increments.join([*self._pending, steps.take(slice(end))])
        self._pending = [steps.take(slice(end, None))]
        return self._summarize(closed)

    def _summarize(self, steps: Increments) -> Records:
        """Sum the rows into one RECORD per interval. The last row must close an interval."""
        ends = np.flatnonzero(steps.closes)
        firsts = np.append(0, ends[:-1] + 1)
        counts = ends - firsts + 1
        dt, gyro, accel, mag = steps.dt, steps.gyro, steps.accel, steps.mag
        clock = dt.cumsum()

        def total(values: Floats) -> Floats:
            """The sum over each interval, along the last axis, which has one entry per row."""
            return np.add.reduceat(values, firsts, axis=-1)

        def normalised(weights: Floats) -> Floats:
            """The rows' weights, scaled to add up to 1 in each interval that has any."""
            return weights / np.maximum(total(weights), MIN_WEIGHT).repeat(counts)

        accel_rows, mag_rows = np.flatnonzero(_squares(accel)), np.flatnonzero(_squares(mag))
        w, mag_w = self._accel.weights(clock, accel_rows), self._mag.weights(clock, mag_rows)
        gyro_weight, accel_weight, mag_weight = normalised(dt), normalised(w), normalised(mag_w)
        records = np.zeros(len(ends), RECORD)
        terms: dict[str, Floats] = {
            "seconds": dt,
            "rows": np.ones(len(dt)),
            "accel_seconds": w,
            "mag_seconds": mag_w,
            "gap": steps.marked(Mark.GAP).astype(float),
            "rate_square": _squares(gyro) * gyro_weight,
            "angle_noise": self._gyro.noise_variance(gyro, np.arange(len(gyro))) * dt**2,
            "velocity_noise": self._accel.noise_variance(accel, accel_rows) * w**2,
            "gyro": gyro.T * gyro_weight,
            "accel": accel.T * accel_weight,
            "mag": mag.T * mag_weight,
        }
        for name, values in terms.items():
            records[name] = total(values).T

        axes = np.ascontiguousarray(steps.axes.transpose(1, 2, 0))
        sums = records["sums"].transpose(1, 2, 0)

        def rotated(vectors: Floats) -> Floats:
            """(n, 3) body vectors as (3, n) in the strapdown frame: R v for each row."""
            return np.einsum("ijn,jn->in", axes, np.ascontiguousarray(vectors.T))

        force, angles = rotated(accel) * w, np.ascontiguousarray(gyro.T) * dt
        sums[:, TIME_INTEGRAL] = total(axes * dt)
        gain_sums = total(axes[:, :, None] * angles).reshape(3, 9, -1)
        sums[:, TIME_INTEGRAL.stop : GYRO_ERRORS.stop] = gain_sums
        sums[:, AXES] = total(axes * w)
        sums[:, AXES.stop] = total(rotated(cross(gyro, accel)) * w)
        sums[:, IMPULSE] = total(force)
        sums[:, DISPLACEMENT] = total(force * (clock[ends].repeat(counts) - clock + dt / 2))
        if len(mag_rows):
            sums[:, MAG_AXES] = total(axes * mag_weight)
            sums[:, FIELD] = total(rotated(mag) * mag_weight)
            sums[:, MAG_RATE] = total(rotated(gyro) * mag_weight)
        marked = steps.marked(Mark.CLIPPED)
        if (tops := self._flat_tops(steps, marked)) is not None:
            # The longer the rate stays at its limit, the further the true rate goes beyond it.
            mean_square = _squares(records["gyro"])
            variance = np.maximum(records["rate_square"] - mean_square, MIN_WEIGHT)
            unsteady = variance / (variance + CLIPPING.steadiness**2 * mean_square)
            flat_fraction = total(tops.any(axis=1) * gyro_weight) * unsteady
            loss = CLIPPING.loss * np.where(total(marked.astype(float)), 1.0, flat_fraction)
            sums[:, CLIPPED_ANGLE] = loss * total(rotated(gyro * tops) * dt)
            records["clipped"] = _squares(sums[:, CLIPPED_ANGLE].T)
        return records

    def _flat_tops(self, steps: Increments, marked: Mask) -> Mask | None:
        """Update the peak rate; return an (n, 3) mask of rates that may be clipped: flat near the
        peak, or highest in a row `marked` as clipped. None if no row is near it or marked."""
        before, self._last_rate = self._last_rate, steps.gyro[-1:]
        rates = np.abs(steps.gyro)
        if rates.max() < CLIPPING.nearness * self._peak_rate[0] and not marked.any():
            return None
        highest = np.maximum.reduce(list(rates.T))
        peaks = np.maximum(np.maximum.accumulate(highest), self._peak_rate)
        self._peak_rate = peaks[-1:]
        changes = np.abs(np.diff(steps.gyro, axis=0, prepend=before))
        flat = changes < (CLIPPING.flatness * peaks * steps.dt)[:, None]
        near = rates >= CLIPPING.nearness * np.where(marked, highest, peaks)[:, None]
        return near & (flat | marked[:, None])  # A noisy flat top has no mark.


class _History:
    """One sensor's state between blocks: the age of its last reading, and its last two values."""

    def __init__(self) -> None:
        self._age = 0.0  # Seconds from the last reading to the end of the last block.
        self._last_two: Floats | None = None  # (2, 3) readings; None before the first.

    def weights(self, clock: Floats, reading_rows: Integers) -> Floats:
        """Each row's weight: seconds since the previous reading, within limits; 0 with no reading.
        `clock` is each row's time since the last block's end. Also updates `_age`."""
        times = np.append(-self._age, clock[reading_rows])
        self._age = clock[-1] - times[-1]
        weights = np.zeros(len(clock))
        weights[reading_rows] = np.diff(times).clip(MIN_WEIGHT, MAX_WEIGHT)
        return weights

    def noise_variance(self, values: Floats, indices: Integers) -> Floats:
        """Per-axis white noise variance, |second difference|² / 18, in rows `indices`; else 0.
        A second difference of white noise has 6 times its variance on each of 3 axes. Motion that
        is too fast for the sample rate shows in it too, and causes the same integration error."""
        variances = np.zeros(len(values))
        if len(indices):
            first_twice = indices[[0, 0]]  # Stands in for the two readings before the stream.
            before = values[first_twice] if self._last_two is None else self._last_two
            readings = np.concatenate([before, values.take(indices, axis=0)])
            self._last_two = readings[-2:]
            variances[indices] = _squares(np.diff(readings, 2, axis=0)) / 18
        return variances


def _squares(vectors: Floats) -> Floats:
    """The squared norm of each row."""
    return np.einsum("ni,ni->n", vectors, vectors)
