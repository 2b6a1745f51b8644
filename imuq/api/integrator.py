"""Integrating samples as they come."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from imuq.api.calls import refuse_others, take
from imuq.blocks import Floats, Mark
from imuq.errors import ImuqWarning, UsageError
from imuq.pipeline.tracking import live_tracker
from imuq.readers.arrays import as_readings
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.checks import positive
from imuq.settings.tracking import TrackSettings
from imuq.track import Track


class Integrator:
    """Follows a sensor that your own code reads, in seconds, rad/s and m/s².

    The attitude is held across a pause of over `max_gap` seconds. The other options are the
    integration options of `imuq live`, such as `bias="auto"` or `fuse="9d"`.
    """

    def __init__(self, *, max_gap: float = 1.0, **options: Any) -> None:
        positive("max_gap", max_gap)
        settings = take(TrackSettings, options)
        refuse_others(options)
        self._report = Report(listener=lambda found: warnings.warn(str(found), ImuqWarning, 2))
        self._stages = live_tracker(settings, self._report, gyro_unit=1.0)
        self._max_gap, self._last = max_gap, -np.inf

    def update(
        self,
        t: ArrayLike,
        gyro: ArrayLike,
        accel: ArrayLike | None = None,
        mag: ArrayLike | None = None,
    ) -> Track:
        """Take one sample or several, and return the rows that are ready.

        That is a row for each, except that `rk4`, `magnus` and `initial="level"` wait for a few
        later samples. A sample that is refused changes nothing.
        """
        times = np.array(t, np.float64, ndmin=1)
        rates = as_readings("gyro", gyro, len(times)).copy()
        if times.shape != (len(rates),):
            raise UsageError(f"t has shape {times.shape}. Give one time for each rate.")
        if not (np.isfinite(times).all() and np.isfinite(rates).all()):
            raise UsageError("A time or a rate is not finite. Leave such samples out.")
        if not len(times):
            return _or_empty(None)
        steps = np.diff(times, prepend=times[0] if self._last == -np.inf else self._last)
        if steps.min() < 0:
            raise UsageError(f"t goes back by {-steps.min():g} s. Give times that rise.")
        block = Samples(
            times,
            gyro=rates,
            accel=_or_missing("accel", accel, len(times)),
            mag=_or_missing("mag", mag, len(times)),
        )
        if steps.max() > self._max_gap:
            block = block.mark(Mark.GAP, steps > self._max_gap)
            self._report.warn(
                "gaps",
                f"the attitude was held across a pause of {steps.max():.3g} s",
                "A larger max_gap integrates across it.",
            )
        self._last = times[-1]
        return _or_empty(self._stages.push(block))

    def finish(self) -> Track:
        """End the stream, and return the rows that were still waiting."""
        return _or_empty(self._stages.flush())


def _or_missing(name: str, values: ArrayLike | None, count: int) -> Floats:
    return (
        np.full((count, 3), np.nan) if values is None else as_readings(name, values, count).copy()
    )


def _or_empty(track: Track | None) -> Track:
    return track or Track(np.empty(0), q=np.empty((0, 4)))
