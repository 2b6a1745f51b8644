"""Runs the checks on a stream of samples: at its end, and at intervals if it is live."""

import math
from collections.abc import Iterable
from dataclasses import asdict

import numpy as np

from imuq.checks.accel_mag import ACCEL_FAULTS, MAG_FAULTS, SENSOR_FAULTS, check_accelerometer
from imuq.checks.axes import check_axes
from imuq.checks.gyro import (
    ScaleCheck,
    best_gyro_hypothesis,
    changed_part,
    check_bias,
    check_remaining_faults,
    check_sample_rate,
)
from imuq.checks.results import CheckResults
from imuq.checks.steps import StepCheck, frozen_row
from imuq.consistency.gravity import ReferenceVector
from imuq.consistency.statistics import WindowStatistics
from imuq.consistency.windows import WINDOW_SECONDS, Windows, WindowSampler
from imuq.options import ReadSettings, TrackSettings
from imuq.readers.decisions import Decisions
from imuq.report import Finding, Hint, Report
from imuq.rotation.algebra import length
from imuq.samples import Samples
from imuq.stream import Observer
from imuq.units import DEGREE

# A live stream is checked each time that its length doubles, and sooner after a change.
LIVE_WINDOWS = 24  # The latest windows, all of which are kept. One starts every second.
LIVE_INTERVAL = 3  # Windows between tests for a change.
RATE_INCREASE = 3  # A peak rate this many times the earlier peak is a change.

FROZEN_TOLERANCE = 1.5  # Quantisation steps by which a frozen gyro may still vary.
CLOCK_CONFIRMED = 0.1  # A fitted gyro scale this near 1 also confirms the unit of time.
MIN_HINTED_DRIFT = 1 * DEGREE  # rad, over the whole log.


class Checks(Observer[Samples]):
    """Samples windows from the stream, checks them, and reports each kind of finding once."""

    def __init__(
        self,
        decisions: Decisions,
        reading: ReadSettings,
        tracking: TrackSettings | None,
        report: Report,
        live: bool = False,
    ) -> None:
        self._decisions, self._reading, self._tracking = decisions, reading, tracking
        self._report, self._live = report, live
        self._tolerance = FROZEN_TOLERANCE * decisions.resolution  # rad/s, within a frozen gyro.
        interval, latest = decisions.sampling.interval, LIVE_WINDOWS if live else 0
        self.sampler = WindowSampler(interval, latest, self._check_frozen, self._tolerance)
        self.steps = StepCheck(decisions.sampling, report)
        self.results = CheckResults()
        self.has_accel = False  # Whether any block so far had an accelerometer.
        self._warned: set[str] = set()  # The kinds that were reported.
        self._checked_at = 0  # The count of windows at the last live run of the checks,
        self._tested_at = 1 - LIVE_INTERVAL  # and at the last, cheaper, test for a change.
        self._wait = LIVE_INTERVAL / 2  # Windows between checks; doubles while changes go on.

    def observe(self, block: Samples) -> None:
        """Check the block's steps and sample its windows. If live, also run all checks and report
        their warnings whenever the stream has doubled in length, or sooner if `_has_changed`."""
        self.steps.observe(block)
        self.has_accel |= block.accel is not None
        self.sampler.observe(block)
        if self._live and (count := self.sampler.count) >= self._tested_at + LIVE_INTERVAL:
            self._tested_at = count
            changed = _has_changed(self.sampler.windows(count - LIVE_WINDOWS))
            if count >= self._checked_at + (self._wait if changed else self._checked_at):
                self._checked_at, self._wait = count, min(2 * self._wait, LIVE_WINDOWS)
                self._warn(finding for finding in self._findings() if not isinstance(finding, Hint))
            if not changed:
                self._wait = LIVE_INTERVAL / 2

    def conclude(self) -> None:
        """End the stream: run all checks, and report the new warnings and then the hints."""
        self.steps.conclude()
        if not self.steps.extent.count:
            return
        self.sampler.conclude()
        findings, gravity = self._findings(), self.results.gravity
        confirmed = gravity and abs(gravity["scale"] - 1) < CLOCK_CONFIRMED
        if self._decisions.unconfirmed_time_unit and not confirmed:
            self._report.add(self._decisions.unconfirmed_time_unit)
        self._warn(finding for finding in findings if not isinstance(finding, Hint))
        self._report.add(*(finding for finding in findings if finding.kind not in self._warned))
        if self._tracking and not (self._tracking.bias or self._tracking.fuse):
            self._hint_at_bias()

    def _findings(self) -> list[Finding]:
        """Check the windows so far, replace `results`, and return the findings, the gyro's first.
        A fault of an accelerometer or magnetometer that the track does not use becomes a Hint."""
        self.results = CheckResults()
        if self._decisions.time_unit_is_wrong:
            self.results.unchecked = {"the sensors": "the unit of time comes first"}
            return []
        windows, tracking = self.sampler.windows(), self._tracking or TrackSettings()
        if windows and "frozen gyro" in self._warned:
            varying = windows.gyro_std.max(axis=1) > max(self._tolerance, 1e-9)
            windows = windows.take(varying) or None
        found = check_windows(windows, self._decisions, self._reading, tracking, self.results)
        used = ACCEL_FAULTS * bool(tracking.fuse or tracking.starts_level or tracking.acceleration)
        used += MAG_FAULTS * (tracking.fuse == "9d")  # The kinds of fault that affect this track.
        of_others = [finding for finding in found if finding.kind in SENSOR_FAULTS]
        of_gyro = [finding for finding in found if finding not in of_others]
        return of_gyro + [each if each.kind in used else Hint(**asdict(each)) for each in of_others]

    def _warn(self, findings: Iterable[Finding]) -> None:
        """Report the warnings whose kind is new."""
        for finding in findings:
            if finding.kind not in self._warned:
                self._warned.add(finding.kind)
                self._report.add(finding)

    def _check_frozen(self, rows: Samples) -> None:
        """Warn if the gyro freezes in these rows, which are around a run of equal readings."""
        row = None if "frozen gyro" in self._warned else frozen_row(rows, self._tolerance)
        if row is not None:
            problem = f"the gyro freezes on one reading, from {rows.place(row)}"
            remedy = "Check the driver; --fuse 6d recovers the tilt."
            remedy = f"The track may be wrong from there. {remedy}"
            self._warn([Finding("frozen gyro", problem, remedy)])

    def _hint_at_bias(self) -> None:
        """Suggest --bias auto if the bias, and the drift |bias| × duration, are significant."""
        rate = 0.0 if self.results.bias is None else math.hypot(*self.results.bias)
        drift = rate * (self.steps.extent.end - self.steps.extent.start)
        if rate > self.results.bias_uncertainty and drift > MIN_HINTED_DRIFT:
            reads = f"the gyro reads {rate / DEGREE:.2g} °/s where the sensor seems still"
            problem = f"{reads}, which makes up to {drift / DEGREE:,.0f}° of drift here"
            self._report.hint("bias", problem, "If it was still, add --bias auto.", ["--bias=auto"])


def check_windows(
    windows: Windows | None,
    decisions: Decisions,
    reading: ReadSettings,
    tracking: TrackSettings,
    results: CheckResults,
) -> list[Finding]:
    """The findings on a log's windows. The figures are written to `results`.
    Each check assumes that the options advised before it were followed, so that all of them work
    together. A fault that no option corrects ends the checks, since it would explain the rest."""
    scale = ScaleCheck(decisions, reading)
    statistics = WindowStatistics(windows) if windows else None
    if not (statistics and statistics.windows.dt.sum(axis=1).max() > WINDOW_SECONDS / 2):
        results.unchecked = {"the sensors": "the log is too short, or too broken"}
        return scale.findings(scale.compare_units(statistics), "")
    findings = check_accelerometer(statistics, decisions.scales.get("accel"), results)
    if any(finding.kind == "no gravity" for finding in findings):
        statistics = statistics.without_gravity()
    unit_ratio = scale.compare_units(statistics)
    statistics, hypothesis, reference = best_gyro_hypothesis(statistics, unit_ratio)
    if hypothesis.part:  # The scale or axes are wrong in only a part of the log.
        return [*findings, *scale.findings(1.0, ""), changed_part(statistics.windows, hypothesis)]
    findings += scale.findings(hypothesis.scale, reference)
    if hypothesis.scale != 1 and not findings[-1].options:
        return findings
    if undersampled := check_sample_rate(statistics.windows):
        return [*findings, undersampled]
    statistics = statistics.mapped(hypothesis.axes)
    of_axes, frame = check_axes(statistics, hypothesis, reading, results)
    findings += of_axes
    bias_map = frame / scale.bias_unit.size  # From rad/s to the axes and unit of --bias.
    of_bias, bias = check_bias(statistics, bias_map, tracking, _has_gyro_fault(findings), results)
    if not _has_gyro_fault(findings := findings + of_bias):
        results.bias, results.bias_uncertainty = bias, statistics.rest_uncertainty
        findings += check_remaining_faults(statistics, decisions)
    return findings


def _has_gyro_fault(findings: Iterable[Finding]) -> bool:
    """Whether any finding is a warning about the gyro."""
    return any(not isinstance(each, Hint) and each.kind not in SENSOR_FAULTS for each in findings)


def _has_changed(windows: Windows | None) -> bool:
    """Change detection: whether the last LIVE_INTERVAL windows have a peak rate over RATE_INCREASE
    × the earlier peak, or a movement of gravity that the gyro does not explain."""
    if not windows:
        return False
    latest, earlier = windows.take(slice(-LIVE_INTERVAL, None)), windows.gyro[:-LIVE_INTERVAL]
    if np.abs(latest.gyro).max() > RATE_INCREASE * np.abs(earlier).max(initial=0):
        return True
    norm = length(latest.force).mean()
    gravity = ReferenceVector.of(latest, latest.accel, norm) if norm > 0 else None
    return gravity is not None and gravity.has_large_residual
