"""Track: a block of times and attitudes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from imuq.blocks import Block, Floats
from imuq.errors import ImuqError, UsageError
from imuq.resampling import grid, interpolate, rising
from imuq.rotation import continuous
from imuq.rotation.forms import QUATERNION, SIGMA_NAMES, euler_form
from imuq.settings.output import check_resampling, check_sequence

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

    def __getitem__(self, rows: int | slice | NDArray[Any]) -> Self:
        """The rows chosen by a slice, a mask or row numbers. One number gives a one-row track."""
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
        check_resampling(rate, at is not None, interpolation)
        if rate is None and at is None:
            raise UsageError("resample needs a rate in Hz, or times as at=.")
        if not self:
            return self
        track = rising(self)
        if rate is not None:
            t = np.concatenate(list(grid(track, rate, track.t[0])))
        elif isinstance(at, Block):
            t = at.t + (at.origin - self.origin)
        else:
            t = np.asarray(at, dtype=np.float64).ravel()
        if np.isnan(t).any() or np.any(np.diff(t) < 0):
            raise UsageError("The times to resample at are out of order, or NaN. Sort them.")
        return interpolate(track, t, interpolation)

    def euler(self, sequence: str | None = None, *, radians: bool = False) -> Floats:
        """(n, 3) roll, pitch and yaw in degrees, or the angles of a sequence in its order.

        A sequence is intrinsic in capitals (`ZXZ`) and extrinsic in lower case (`zxz`).
        """
        check_sequence(sequence)
        return euler_form(sequence, "rad" if radians else "deg").encode(self.q)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The columns of a track file. `t` includes `origin`, so Unix time is good to 0.2 µs."""
        import pandas

        names = ["t", *QUATERNION.names, *euler_form().names]
        values = [self.origin + self.t, self.q, self.euler()]
        if self.sigma is not None:
            names += SIGMA_NAMES
            values.append(np.degrees(self.sigma))
        return pandas.DataFrame(np.column_stack(values), columns=names)

    def to_scipy(self) -> "Rotation":
        """The attitudes as one scipy Rotation, whose `apply` takes body vectors to the world."""
        try:
            from scipy.spatial.transform import Rotation
        except ImportError as error:
            raise ImuqError("to_scipy needs scipy. Install it: `pip install scipy`.") from error
        return Rotation.from_quat(np.roll(self.q, -1, axis=-1))

    @classmethod
    def from_scipy(cls, t: ArrayLike, rotation: "Rotation") -> Self:
        """A track from times in seconds and a scipy Rotation that holds one attitude for each."""
        t = np.array(t, dtype=np.float64, ndmin=1)
        q = np.roll(np.atleast_2d(rotation.as_quat()), 1, axis=-1)
        if q.shape != (*t.shape, 4) or t.ndim != 1:
            raise UsageError(f"There are {t.size} times for {len(q)} rotations. Give one for each.")
        if not np.isfinite(t).all() or np.any(np.diff(t) < 0):
            raise UsageError("The times are out of order, or not finite. Sort them.")
        return cls(t, q=continuous(q))
