"""Checks of the finished track: its tilt against gravity at the rests, and its pose."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from imuq.checks.results import NEEDS_REST
from imuq.checks.run import Checks
from imuq.consistency.windows import Windows
from imuq.integrators.frames import up_in
from imuq.options import TrackSettings
from imuq.report import Report
from imuq.rotation import rotate
from imuq.rotation.algebra import length
from imuq.stream import Floats, Stage
from imuq.track import Track
from imuq.units import DEGREE

MAX_TILT_ERROR, TILT_PERCENTILE = 5 * DEGREE, 80  # rad, at that percentile of the rests.
UPSIDE_DOWN = -math.cos(45 * DEGREE)  # The world z of the body's z axis is below this.
NEAR_GIMBAL_LOCK = math.sin(75 * DEGREE)  # The median |world z| of its x axis is above this.
# A window is complete some seconds after its rows have passed, so recent attitudes are kept.
HISTORY_STEP_S, HISTORY_LENGTH = 0.25, 16


class TrackCheck(Stage[Track, Track]):
    """Records the attitude at each window that `checks` keeps, and checks those at the end."""

    def __init__(
        self, checks: Checks, mounted: bool, z_down: bool, tracking: TrackSettings, report: Report
    ) -> None:
        self._checks, self._tracking, self._report = checks, tracking, report
        self._mounted, self._z_down = mounted, z_down  # A mount is applied; the logger's z is down.
        self._z_vertical = bool(tracking.fuse or tracking.starts_level)  # Of the world frame.
        self._history: deque[tuple[float, Floats]] = deque(maxlen=HISTORY_LENGTH)  # (t, q).
        self._attitudes: dict[int, Floats] = {}  # The quaternion at mid-window, by window number.
        self._start: Floats | None = None  # The track's first quaternion.
        self._next_record_t = -math.inf  # s. Blocks that end before this time are not recorded.
        self._last_window = -1  # The number of the last window that was handled.

    def push(self, block: Track) -> Iterator[Track]:
        """Yield the block unchanged. Record its attitudes, at most once in HISTORY_STEP_S."""
        if block.t.item(-1) >= self._next_record_t:
            self._start = block.q[0] if self._start is None else self._start
            self._next_record_t = block.t.item(-1) + HISTORY_STEP_S
            if self._checks.has_accel:
                self._record(block)
        yield block

    def flush(self) -> Iterator[Track]:
        """Report on the track's pose, and on its tilt against gravity at rest. Yields nothing."""
        if self._start is None:
            return
        if self._history:  # The last windows are complete only now.
            t, q = self._history[-1]
            self._record(Track(np.array([t]), q=q[None]))
        if self._z_vertical and not (self._mounted or self._tracking.has_start_pose):
            self._hint_at_pose(self._start)
        rests = self._checks.results.rests
        if rests := rests and rests.take(np.isin(rests.number, list(self._attitudes))):
            self._compare_with_gravity(rests)
        elif self._checks.has_accel:
            self._report.state("at rest", "no rest at which to check the track against gravity")
            self._checks.results.unchecked["track against gravity"] = NEEDS_REST
        yield from ()

    def _record(self, block: Track) -> None:
        """Store the attitude at the middle of each new window up to the block's end, taken from the
        block or else from `_history`. Then extend `_history`, at steps of HISTORY_STEP_S."""
        times, first, last = self._checks.sampler.times, block.t.item(0), block.t.item(-1)

        def attitude_at(t: float) -> Floats:
            return block.q[block.t.searchsorted(t)].copy()

        for number in sorted(takewhile(lambda n: n > self._last_window, reversed(times))):
            if (t := times[number]) > last:  # An invalid window has NaN, and is skipped.
                break
            self._last_window = number
            if t >= first:
                self._attitudes[number] = attitude_at(t)
            elif self._history and t >= self._history[0][0]:
                self._attitudes[number] = min(self._history, key=lambda row: abs(row[0] - t))[1]
        if len(self._attitudes) > 2 * len(times):  # Forget the windows that were dropped.
            self._attitudes = {n: q for n, q in self._attitudes.items() if n in times}
        for back in reversed(range(HISTORY_LENGTH)):
            if (t := last - back * HISTORY_STEP_S) >= first:
                self._history.append((t, attitude_at(t)))

    def _compare_with_gravity(self, rests: Windows) -> None:
        """Report the tilt error at the rests, the angle from q f q* (f: specific force) to the
        vertical: world z if that is aligned with gravity, and else the first rest's q f q*. Warn
        if it is large although --fuse, --bias or --calibration should have prevented drift."""
        tracking = self._tracking
        up = rotate([self._attitudes[n] for n in rests.number.tolist()], rests.force)
        up /= length(up)
        vertical = up_in(tracking.world) if self._z_vertical else up[0]
        errors = np.arccos((up @ vertical).clip(-1, 1))
        worst = int(errors.argmax())
        self._checks.results.tilt_error_deg = errors[worst] / DEGREE
        text = f"the track's tilt differs from gravity by up to {errors[worst] / DEGREE:.1f}°"
        self._report.state("at rest", text)
        given = [name for name in ("fuse", "bias", "calibration") if getattr(tracking, name)]
        if given and np.percentile(errors, TILT_PERCENTILE) > MAX_TILT_ERROR:
            problem = f"{text} at the rest at {rests.place(worst)}, in spite of --{given[0]}"
            if tracking.fuse:
                remedy, options = "Run `imuq inspect` to look for a fault of the sensors.", []
            else:
                remedy = "--fuse 6d follows a changing bias, and holds the tilt."
                options = ["--fuse=6d"]
            self._report.warn("drift", problem, remedy, options=options)

    def _hint_at_pose(self, start: Floats) -> None:
        """Give a hint if the track starts upside down, or stays near gimbal lock."""
        attitudes, ned = np.array([start, *self._attitudes.values()]), self._tracking.world == "ned"
        if rotate(start, [0, 0, 1])[2] < UPSIDE_DOWN:
            remedy = (
                "Unless the sensor was, find the way that its z axis points. "
                f"If {'up, drop' if ned else 'down, give'} --world ned. "
                f"If {'down' if ned else 'up'}, gravity has the opposite sign: "
                "give the opposite --accel-scale, such as -1."
            )
            if options := ["--world=ned"] * (self._z_down and not ned):
                remedy = "This logger's z axis points down: give --world ned."
            self._report.hint("upside down", "the track starts upside down", remedy, options)
        elif np.median(np.abs(rotate(attitudes, [1, 0, 0])[:, 2])) > NEAR_GIMBAL_LOCK:
            self._report.hint(
                "gimbal lock",
                "the sensor's x axis is near the vertical, where roll and yaw jump (gimbal lock)",
                "The quaternions are right. If it is mounted so, give the body's axes with --axes, "
                "or --mount level.",
            )
