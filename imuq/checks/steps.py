"""Checks on consecutive samples: backward time, large rotations per step, and a frozen gyro."""

import math

import numpy as np

from imuq.report import Report
from imuq.rotation.algebra import length
from imuq.samples import Samples
from imuq.sampling import Extent, Sampling
from imuq.stream import Floats, Mark, Observer, differences
from imuq.units import DEGREE

LARGE_STEP = 45 * DEGREE  # rad per sample. The default step rule then loses 2° in each step.

# A frozen gyro repeats one reading after changing in the LEAD_CHANGES rows before.
MIN_FROZEN_SECONDS, MIN_FROZEN_RATE = 0.4, 7 * DEGREE  # s; rad/s.
LEAD_CHANGES = 5
MIN_REVERSALS = 3  # Of sign among those changes, as noise gives.
COLLINEAR = 1e-3  # Changes lie on a line if their second singular value is under this × the first.
MIN_LAST_CHANGE = 0.25  # Of the largest. After a smaller last change, the stop was gradual.
MIN_CHANGE_RATIO = 5  # Largest over smallest change, in a gyro that resolves small rates.


class StepCheck(Observer[Samples]):
    """Warns of backward and large steps, and reports the count, duration, rate and dropouts."""

    def __init__(self, sampling: Sampling, report: Report) -> None:
        self.extent = Extent()  # The stream's number of rows, first and last time, and mean rate.
        self._dropout_threshold, self._report = sampling.dropout_threshold or math.inf, report
        self._dropout_count = 0  # Steps longer than that threshold, in s: samples were lost.

    def observe(self, block: Samples) -> None:
        """Count dropouts, and warn where Δt < 0 or |ω| Δt > LARGE_STEP. Gaps are left out."""
        dt = differences(block.t, self.extent.end if self.extent.count else None)
        self.extent.observe(block)
        if block.marks is not None:
            dt[block.marked(Mark.GAP)] = 0.0
        if (longest := dt.max()) > self._dropout_threshold:
            self._dropout_count += int(np.count_nonzero(dt > self._dropout_threshold))
        if dt.min() < 0:
            rows = np.flatnonzero(dt < 0)
            problem = f"the clock goes back at {block.place(rows[0])}, and was taken as written"
            self._report.warn("restarts", problem, "--timing auto repairs it.", len(rows))
        if math.hypot(*block.peaks) * longest > LARGE_STEP:  # A cheap upper bound on |ω| Δt.
            angles = length(block.gyro)[:, 0] * dt
            if len(rows := np.flatnonzero(angles > LARGE_STEP)):
                degrees, place = math.degrees(angles[rows[0]]), block.place(rows[0])
                problem = f"the body turns {degrees:.0f}° in one step at {place}"
                remedy = "Check --gyro-unit and --time-unit; if they are right, sample faster."
                self._report.warn("large steps", problem, remedy, len(rows))

    def conclude(self) -> None:
        if (extent := self.extent).count:
            rate = f", {extent.rate:.5g} Hz" if extent.rate else ""
            duration = extent.end - extent.start
            self._report.state("samples", f"{extent.count:,} over {duration:.3f} s{rate}")
        if self._dropout_count:
            self._report.state("dropouts", f"{self._dropout_count:,}, integrated across")


def frozen_row(rows: Samples, tolerance: float) -> int | None:
    """The index of the row from which a moving gyro repeats one reading (a stuck-at fault, as when
    its driver hangs), or None. Readings within `tolerance`, in rad/s, count as repeats."""
    changes = np.diff(rows.gyro, axis=0)
    changed = np.flatnonzero((np.abs(changes) > tolerance).any(axis=1))
    ends = np.append(changed[1:], len(changes))[: len(changed)]  # The last row of each run.
    for k in np.flatnonzero(rows.t[ends] - rows.t[changed + 1] >= MIN_FROZEN_SECONDS).tolist():
        last, end = changed[k], ends[k]  # Rows last + 1 to `end` hold one reading.
        if k < LEAD_CHANGES or end - last < 2 * (last - changed[k - LEAD_CHANGES]):
            continue  # The run is under twice as long as the LEAD_CHANGES runs before it together.
        variation = np.ptp(rows.gyro[last + 1 : end + 1], axis=0).max()
        near_zero = np.abs(rows.gyro[last + 1]).min() < MIN_FROZEN_RATE / 2
        if variation > tolerance or (variation and near_zero):
            continue  # A stuck analog gyro varies by a count, but is far from zero on every axis.
        if _is_fault(changes[changed[k - LEAD_CHANGES : k]], rows.gyro[last : last + 2]):
            return int(last + 1)
    return None


def _is_fault(changes: Floats, readings: Floats) -> bool:
    """Whether a constant reading is a fault, from the (LEAD_CHANGES, 3) changes of rate before it
    and the (2, 3) readings before and in it, rad/s. Two other causes are ruled out: a simulated
    rate, which is approached smoothly, and a coarse gyro at rest, which rounds its noise away."""
    singular, sizes = np.linalg.svd(changes, compute_uv=False), np.abs(changes)
    along_a_line = singular[1] <= COLLINEAR * singular[0]
    stops_abruptly = not along_a_line and sizes[-1].max() > MIN_LAST_CHANGE * sizes.max()
    has_noise = np.count_nonzero(changes[1:] * changes[:-1] < 0) >= MIN_REVERSALS
    if np.abs(readings).max() > MIN_FROZEN_RATE:  # Too fast for a rest.
        return bool(stops_abruptly or has_noise)
    resolves_small_rates = sizes.max() > MIN_CHANGE_RATIO * sizes[sizes > 0].min()
    return bool(has_noise and resolves_small_rates and readings[1].all())
