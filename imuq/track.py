"""Track, a block of times and attitudes, with interpolation and changes of frame.

A gap is the interval before a row marked GAP, in which the motion is unknown. A track covers the
times from its first row to its last, except its gaps. No attitude is interpolated at other times.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from imuq.errors import ImuqError, UsageError
from imuq.options import OutputSettings, check_sequence
from imuq.rotation import conjugate, continuous, multiply, nlerp, rotate, slerp, to_euler
from imuq.rotation.forms import ACCELERATION_NAMES, QUATERNION, SIGMA_NAMES, euler_form
from imuq.stream import BLOCK_ROWS, Block, Floats, Mark

if TYPE_CHECKING:
    import pandas
    from scipy.spatial.transform import Rotation


@dataclass(frozen=True, eq=False, kw_only=True)
class Track(Block):
    """Attitude over time."""

    q: Floats
    """(n, 4) unit Hamilton quaternions, w first, body to world, continuous in sign."""
    sigma: Floats | None = None
    """(n, 2) 1-sigma uncertainty of tilt and of heading, rad."""
    acceleration: Floats | None = None
    """(n, 3) without gravity, m/s². NaN where there has been no reading for 0.25 s."""
    acceleration_frame: str = "world"
    """`body` or `world`."""

    def __getitem__(self, rows: int | slice | NDArray[Any]) -> Self:
        """The rows chosen by a slice, a mask or indices. One index gives a one-row track."""
        return self.take(rows if isinstance(rows, slice) else np.atleast_1d(rows))

    def resample(
        self,
        rate: float | None = None,
        *,
        at: "ArrayLike | Block | None" = None,
        interpolation: str = "slerp",
    ) -> "Track":
        """The track at a steady `rate` in Hz from its first row, or `at` given times.

        `at` is seconds on the scale of `t`, or another track. Times outside the track or inside
        a gap are left out. `interpolation` is `slerp` or `nlerp`.
        """
        rate = OutputSettings(resample=rate, interpolation=interpolation).resample  # Validation.
        if (rate is None) == (at is None):
            raise UsageError("resample needs either a rate in Hz, or times as at=.")
        if not self:
            return self
        track = rising(self)
        if rate is not None:
            limit_rows(grid_size(track, rate) - len(track), rate)
            t = np.concatenate(list(grid(track, rate, track.t[0])))
        elif isinstance(at, Block):
            t = at.t + (at.origin - self.origin)
        else:
            t = np.asarray(at, dtype=np.float64).ravel()
        if np.isnan(t).any() or np.any(np.diff(t) < 0):
            raise UsageError("The times to resample at are out of order, or NaN", "Sort them.")
        return interpolate(track, t, interpolation)

    def relative_to(self, other: "Track") -> "Track":
        """This body's attitude in the frame of another, q_other* q, at those of this track's times
        that the other covers. The other is interpolated. Raises if there is no such time."""
        other = other.resample(at=self)
        if not other:
            raise ImuqError("The tracks share no time", "Give tracks on one clock.")
        shared = self[np.isin(self.t + (self.origin - other.origin), other.t)]
        return relative(shared.mark(Mark.GAP, other.marked(Mark.GAP)), other.q)

    def euler(self, sequence: str | None = None, *, radians: bool = False) -> Floats:
        """(n, 3) roll, pitch and yaw in degrees, or the angles of a sequence in its order.

        A sequence is intrinsic in capitals (`ZXZ`) and extrinsic in lower case (`zxz`).
        """
        check_sequence("--sequence", sequence)
        return euler_form(sequence, "rad" if radians else "deg").encode(self.q)

    def to_dataframe(self) -> "pandas.DataFrame":
        """A DataFrame with the columns of a track file: t, quaternion, Euler angles, and any sigma
        and acceleration. `t` includes `origin`, so Unix time is good to 0.2 µs."""
        import pandas

        names = ["t", *QUATERNION.names, *euler_form().names]
        values = [self.origin + self.t, self.q, self.euler()]
        if self.sigma is not None:
            names += SIGMA_NAMES
            values.append(np.degrees(self.sigma))
        if self.acceleration is not None:
            names += ACCELERATION_NAMES[self.acceleration_frame]
            values.append(self.acceleration)
        return pandas.DataFrame(np.column_stack(values), columns=names)

    def to_scipy(self) -> "Rotation":
        """The attitudes as one scipy Rotation, whose `apply` takes body vectors to the world."""
        try:
            from scipy.spatial.transform import Rotation
        except ImportError as error:
            raise ImuqError("to_scipy needs scipy", "Install it: `pip install scipy`.") from error
        return Rotation.from_quat(np.roll(self.q, -1, axis=-1))

    @classmethod
    def from_scipy(cls, t: ArrayLike, rotation: "Rotation") -> Self:
        """A track from times in seconds and a scipy Rotation that holds one attitude for each."""
        t = np.array(t, dtype=np.float64, ndmin=1)
        q = np.roll(np.atleast_2d(rotation.as_quat()), 1, axis=-1)
        if q.shape != (*t.shape, 4) or t.ndim != 1:
            problem = f"There are {t.size} times for {len(q)} rotations"
            raise UsageError(problem, "Give one for each.")
        if not np.isfinite(t).all() or np.any(np.diff(t) < 0):
            raise UsageError("The times are out of order, or not finite", "Sort them.")
        return cls(t, q=continuous(q))


MAX_ADDED_ROWS = 50_000_000  # The most that resampling may add to a track: nearly a week at 100 Hz.
SAME_TIME = 1e-9  # s. Times this close count as equal, because files give them to the nanosecond.


def rising(track: Track, after: float = -math.inf) -> Track:
    """Drop each row whose time is not later than both `after` (s) and all the rows before it."""
    later = track.t > np.maximum.accumulate(np.append(after, track.t[:-1]))
    return track if later.all() else track.take(later)


def _stretches(track: Track, start: float, end: float) -> tuple[Floats, Floats]:
    """The arrays of start and of end times, in s, of the parts of the track between its gaps. They
    are clipped to [start, end], and parts outside that range are dropped."""
    gaps = np.flatnonzero(track.marked(Mark.GAP)[1:])
    starts = np.maximum(track.t[np.append(0, gaps + 1)], start)
    ends = np.minimum(track.t[np.append(gaps, -1)], end)
    kept = starts <= ends + SAME_TIME
    return starts[kept], ends[kept]


def grid_size(track: Track, rate: float, start: float = -math.inf, end: float = math.inf) -> float:
    """About how many rows resampling at `rate` Hz gives: covered time in [start, end] × rate."""
    starts, ends = _stretches(track, start, end)
    return float((ends - starts).sum() * rate)


def limit_rows(added: float, rate: float) -> None:
    """Raise if resampling at `rate` Hz would add more than MAX_ADDED_ROWS rows."""
    if added > MAX_ADDED_ROWS:
        problem = f"Resampling at {rate:g} Hz would add {added:,.0f} rows"
        remedy = "Check the unit of time, lower the rate, or choose a part with --start and --end."
        raise ImuqError(f"{problem}, and the limit is {MAX_ADDED_ROWS:,}", remedy)


def grid(
    track: Track, rate: float, anchor: float, start: float = -math.inf, end: float = math.inf
) -> Iterator[Floats]:
    """Yield arrays of the times anchor + k / rate, in s, for each integer k at which the track
    covers that time within [start, end]. `rate` is in Hz."""
    for stretch_start, stretch_end in zip(*_stretches(track, start, end), strict=True):
        first = math.ceil((stretch_start - SAME_TIME - anchor) * rate)
        stop = math.floor((stretch_end + SAME_TIME - anchor) * rate) + 1
        for k in range(first, stop, BLOCK_ROWS):
            yield anchor + np.arange(k, min(k + BLOCK_ROWS, stop)) / rate


def interpolate(track: Track, t: Floats, method: str = "slerp") -> Track:
    """Interpolate the track at the times `t`, in s, leaving out those that it does not cover.
    Precondition: the track's times strictly increase, and `t` is sorted. A new row gets the REST
    and CLIPPED marks of the row at or after it, and GAP if a gap lies since the new row before."""
    t = t[(t >= track.t[0] - SAME_TIME) & (t <= track.t[-1] + SAME_TIME)]
    after = np.minimum(np.searchsorted(track.t, t - SAME_TIME), len(track) - 1)
    on_a_row = (track.t[after] - t <= SAME_TIME) | (after == 0)
    covered = on_a_row | ~track.marked(Mark.GAP)[after]
    t, after, on_a_row = t[covered], after[covered], on_a_row[covered]
    before = np.where(on_a_row, after, after - 1)
    fraction = (t - track.t[before]) / np.where(on_a_row, np.inf, track.t[after] - track.t[before])
    q = (slerp if method == "slerp" else nlerp)(track.q[before], track.q[after], fraction)
    sigma, acceleration = (
        None if v is None else v[before] + fraction[:, None] * (v[after] - v[before])
        for v in (track.sigma, track.acceleration)
    )
    marks = track.marks
    if marks is not None:
        gaps_passed = np.searchsorted(np.flatnonzero(track.marked(Mark.GAP)), after, "right")
        follows_gap = np.diff(gaps_passed, prepend=gaps_passed[:1]) > 0
        inherited = marks[after] & np.uint8(Mark.REST | Mark.CLIPPED)
        marks = inherited | follows_gap * np.uint8(Mark.GAP)
    return replace(track, t=t, marks=marks, q=continuous(q), sigma=sigma, acceleration=acceleration)


def reframed(track: Track, world: Floats | None = None, body: Floats | None = None) -> Track:
    """The track in other frames: each q becomes world · q · body, for quaternions `world` and
    `body` (None is the identity). Its acceleration is rotated with the frame that it is in."""
    q = track.q if world is None else multiply(world, track.q)
    q = q if body is None else multiply(q, body)
    to_new_body = None if body is None else conjugate(body)
    rotation = world if track.acceleration_frame == "world" else to_new_body
    if track.acceleration is None or rotation is None:
        return replace(track, q=q)
    return replace(track, q=q, acceleration=rotate(rotation, track.acceleration))


def inverted(track: Track) -> Track:
    """The track with each quaternion conjugated, for a file of world-to-body attitudes."""
    return replace(track, q=conjugate(track.q))


def relative(track: Track, other: Floats) -> Track:
    """The track other* · q, relative to a body with the attitudes `other`. Sigma is dropped, as
    tilt and heading have no meaning in that body's frame."""
    return replace(reframed(track, conjugate(other)), sigma=None)


def describe_attitude(q: Floats) -> str:
    """A quaternion's roll, pitch and yaw in degrees, as text for a summary."""
    return "roll {:z.2f}°, pitch {:z.2f}°, yaw {:z.2f}°".format(*np.degrees(to_euler(q)))
