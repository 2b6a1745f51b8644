"""Refuses to fuse with a sensor that is missing, or an accelerometer that shows no gravity."""

import numpy as np

from imuq.errors import ImuqError
from imuq.integrators.fusion import intervals
from imuq.integrators.fusion.intervals import Interval
from imuq.integrators.fusion.settings import PRESENCE
from imuq.report import Report
from imuq.samples import GRAVITY, Samples

_REMEDIES = {
    "accelerometer": "Name its columns with --accel X,Y,Z, or drop --fuse.",
    "magnetometer": "Name its columns with --mag X,Y,Z, or use --fuse 6d.",
}


class Presence:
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
                    f"{self._option} needs the {sensor}, and none was found. {_REMEDIES[sensor]}"
                )

    def observe(self, interval: Interval) -> None:
        """Take in an interval."""
        if self._silent:
            self._listen(interval)
        if self._has_gravity:
            return
        self._impulse += interval.sums[:, intervals.IMPULSE]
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
                f"{self._option} needs the {sensor}, and its columns hold only zeros or blanks. "
                + _REMEDIES[sensor]
            )
        if self._window_seconds and not self._has_gravity:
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
        return PRESENCE.least_gravity < self._gravity < PRESENCE.most_gravity

    def _close_window(self) -> None:
        self._gravity = float(np.linalg.norm(self._impulse)) / self._window_seconds
        self._impulse, self._window_seconds = np.zeros(3), 0.0

    def _require_gravity(self) -> None:
        if not self._has_gravity:
            raise ImuqError(
                f"{self._option} needs gravity, but the accelerometer averages "
                f"{self._gravity:.2g} m/s² instead of {GRAVITY:.1f}. If it is a linear "
                "acceleration, with gravity taken out, name the raw columns with --accel X,Y,Z; "
                "if its unit is wrong, give --accel-unit."
            )
