"""`imuq inspect`: what a log holds and what is wrong with it, as the plain data of `--json`.
A finding is an error, warning or hint, with any options that would correct it; a fault is one that
is not a hint. Decisions are what the reader inferred: a log's columns, units and clock."""

from collections import deque
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from imuq.checks.accel_mag import SENSOR_FAULTS
from imuq.consistency.stationary import RestFinder
from imuq.errors import ImuqError, UsageError
from imuq.options import ReadSettings, Settings, TrackSettings, flag_of
from imuq.pipeline import build
from imuq.readers.decisions import Decisions
from imuq.readers.formats.files import Progress
from imuq.readers.log import Log, LogReader, open_recording
from imuq.report import Finding, Hint, Report
from imuq.samples import SENSORS, Samples
from imuq.sampling import LONG_STEP, SHORT_STEP, Sampling
from imuq.stream import Floats, Mark, Observer, Tap

RANGE_UNITS = {"gyro": ("deg/s", np.degrees(1)), "accel": ("m/s²", 1.0), "mag": ("as written", 1.0)}
MAX_TRIALS = 3  # Further readings of a log, each with the options that the last one advised.

S = TypeVar("S", bound=Settings)


def inspect_log(
    path: str | Path,
    reading: ReadSettings,
    tracking: TrackSettings,
    report: Report,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """A log's figures, its `findings` and the `options` advised for it. A file or folder is read
    again with the advised options, up to MAX_TRIALS times. A fault that appears only then joins the
    findings, and a finding that recurs in spite of its options is listed without them."""
    figures, findings = _read(path, reading, tracking, report, progress)
    new_faults, ineffective, options = _faults(findings), set[Finding](), dict[str, str]()
    rereadable = path != "-" and (Path(path).is_file() or Path(path).is_dir())
    for _ in range(MAX_TRIALS if rereadable else 0):
        if not (advised := [each for each in new_faults if each.options]):
            break
        options |= _by_flag(advised)
        try:
            trial = _read(path, *with_options(options.values(), reading, tracking), Report())
            remaining = _faults(trial[1])
        except ImuqError:
            remaining = advised
        recurring = {(each.kind, each.options) for each in remaining}
        ineffective |= {each for each in advised if (each.kind, each.options) in recurring}
        known_kinds = {each.kind for each in _faults(findings)}
        findings += (new_faults := [each for each in remaining if each.kind not in known_kinds])
    findings = [replace(each, options=()) if each in ineffective else each for each in findings]
    advised = [each for each in findings if each.kind == "bias"] + _faults(findings)
    return figures | {
        "findings": [{"severity": _severity(each), **asdict(each)} for each in findings],
        "options": list(_by_flag(advised).values()),
    }


def _severity(finding: Finding) -> str:
    """`error`, `warning` or `hint`. A hint of a sensor's fault is raised to a warning here."""
    if isinstance(finding, Hint) and finding.kind not in SENSOR_FAULTS:
        return "hint"
    return "error" if finding.kind == "unreadable" else "warning"


def _faults(findings: Iterable[Finding]) -> list[Finding]:
    """The errors and warnings among the findings."""
    return [each for each in findings if _severity(each) != "hint"]


def _by_flag(findings: Iterable[Finding]) -> dict[str, str]:
    """The findings' options as {"--axes": "--axes=y,x,z"}. The last with each flag is kept."""
    return {option.partition("=")[0]: option for each in findings for option in each.options}


def _read(
    path: str | Path,
    reading: ReadSettings,
    tracking: TrackSettings,
    report: Report,
    progress: Progress | None = None,
) -> tuple[dict[str, Any], list[Finding]]:
    """Read a log once, and return its figures and findings, the most severe first. An error after
    the gyro's columns are found becomes an `unreadable` finding, unless it is a UsageError."""
    errors = []
    with open_recording(path, reading, report, progress) as (table, decisions):
        header, reader = table.header, LogReader(decisions, reading, report)
        figures = {"log": header.source, "format": header.format, "columns": list(header.names)}
        try:
            figures |= _figures(reader.read(table), reading, tracking, report)
        except ImuqError as error:
            if isinstance(error, UsageError) or not reader.decisions.triples:
                raise
            errors.append(Finding("unreadable", error.problem, error.remedy, options=error.options))
            if unconfirmed := reader.decisions.unconfirmed_time_unit:
                errors.append(unconfirmed)
    warnings = [each for each in report.warnings.values() if each not in errors]
    hints = sorted(report.hints.values(), key=lambda each: _severity(each) == "hint")
    return figures, [*errors, *warnings, *hints]


def _figures(
    log: Log, reading: ReadSettings, tracking: TrackSettings, report: Report
) -> dict[str, Any]:
    """Run the pipeline on a log, and return the figures about its clock, sensors and rests."""
    decisions, origin = log.decisions, log.decisions.clock.origin
    clock, ranges, rests = ClockSurvey(decisions.sampling), RangeSurvey(), RestFinder()
    taps = {"before_repair": [Tap(clock)], "after_cleaning": [Tap(ranges, rests)]}
    pipeline = build(decisions, reading, tracking, report, live=False, **taps)
    deque(pipeline.run(log.blocks), maxlen=0)  # Run it to the end, discarding the track.
    extent, results = pipeline.checks.steps.extent, pipeline.checks.results
    return {
        "samples": extent.count,
        "start_s": origin + extent.start,
        "duration_s": extent.end - extent.start,
        "rate_hz": extent.rate,
        "time": _time_column(decisions) | asdict(clock.figures()) | {"gaps": extent.gaps},
        **{name: _sensor(decisions, name, ranges) for name in SENSORS},
        "clipped_samples": ranges.clipped,
        "gravity": results.gravity,
        "stray_deg": results.tilt_error_deg,
        "unchecked": results.unchecked,
        "rests": [
            {
                "start_s": origin + rest.start,
                "end_s": origin + rest.end,
                "rate_deg_s": np.degrees(rest.rate).tolist(),
            }
            for rest in rests.rests
        ],
    }


def _time_column(decisions: Decisions) -> dict[str, Any]:
    """The time column's name (or number from 1), its unit, and the evidence for that unit."""
    if not (timebase := decisions.clock.timestamps):
        return {"column": None, "unit": None, "evidence": "a stated rate"}
    column = decisions.header.names[timebase.column] or timebase.column + 1
    return {"column": column, "unit": timebase.unit, "evidence": timebase.reason}


def _sensor(decisions: Decisions, name: str, ranges: "RangeSurvey") -> dict[str, Any] | None:
    """A sensor's columns, unit and range of readings; None if the log lacks it."""
    if not (triple := decisions.triples.get(name)):
        return None
    scale, (unit, factor) = decisions.scales[name], RANGE_UNITS[name]
    lowest, highest = (_listed(each[name] * factor) for each in (ranges.lowest, ranges.highest))
    return {
        "columns": [decisions.header.names[c] or c + 1 for c in triple.columns],
        "columns_evidence": triple.reason,
        "unit": scale.unit.name,
        "scale": scale.factor,
        "unit_evidence": scale.reason,
        "range": {"unit": unit, "min": lowest, "max": highest},
    }


def with_options(
    words: Iterable[str], reading: ReadSettings, tracking: TrackSettings
) -> tuple[ReadSettings, TrackSettings]:
    """The settings with options such as `--axes=y,x,z` added."""
    given = dict(word.partition("=")[::2] for word in words)  # Flag → value; "" for a switch.

    def added(settings: S) -> S:
        """A copy of the settings in which the fields whose flags are given have their values."""
        chosen = [each for each in fields(settings) if flag_of(each.name) in given]
        types = {each.name: each.metadata["option"].kind for each in chosen}
        values = {name: parse(given[flag_of(name)] or True) for name, parse in types.items()}
        return replace(settings, **values)

    return added(reading), added(tracking)


def _listed(values: Floats) -> list[float] | None:
    """The values as a list for JSON; None if any is not finite."""
    return values.tolist() if np.isfinite(values).all() else None


@dataclass(frozen=True)
class ClockFigures:
    """Statistics of the steps between the timestamps as written."""

    step_s: float  # The typical sample interval.
    jitter_s: float  # The standard deviation of the steps, without the jumps.
    longest_step_s: float
    repeats: int  # Steps from 0 to SHORT_STEP intervals, as from a repeated timestamp.
    long_steps: int  # Steps above LONG_STEP intervals.
    backward_steps: int


class ClockSurvey(Observer[Samples]):
    """Accumulates ClockFigures from samples whose clock is not yet repaired."""

    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling  # The typical sample interval, and the threshold for a jump.
        self._last_time: list[float] = []  # The previous block's last time, if there was one.
        self._moments = np.zeros(3)  # The count, sum and sum of squares of step − interval.
        self._counts = np.zeros(3, int)  # Of short, long and backward steps.
        self._max_step = 0.0  # In s.

    def observe(self, block: Samples) -> None:
        """Add the steps between the block's timestamps to the sums and counts."""
        usual = self._sampling.interval
        steps, self._last_time = np.diff(np.append(self._last_time, block.t)), [block.t[-1]]
        deviations = steps[np.abs(steps) <= self._sampling.jump_threshold] - usual
        self._moments += np.array([len(deviations), deviations.sum(), deviations @ deviations])
        kinds = (steps >= 0) & (steps < SHORT_STEP * usual), steps > LONG_STEP * usual, steps < 0
        self._counts += np.count_nonzero(kinds, axis=1)
        self._max_step = float(steps.max(initial=self._max_step))

    def figures(self) -> ClockFigures:
        """The statistics of the steps so far."""
        _, mean, mean_square = self._moments / max(self._moments[0], 1)
        jitter = float(np.sqrt(max(mean_square - mean**2, 0.0)))
        return ClockFigures(self._sampling.interval, jitter, self._max_step, *self._counts.tolist())


class RangeSurvey(Observer[Samples]):
    """Finds each sensor's lowest and highest reading on each axis, and counts clipped rows."""

    def __init__(self) -> None:
        self.clipped = 0  # How many rows have the gyro at the end of its range.
        self.lowest = {name: np.full(3, np.nan) for name in SENSORS}  # By sensor; NaN until read.
        self.highest = dict(self.lowest)

    def observe(self, block: Samples) -> None:
        self.clipped += int(block.marked(Mark.CLIPPED).sum())
        for name in SENSORS:
            if (values := getattr(block, name)) is not None:
                self.lowest[name] = np.fmin(self.lowest[name], np.fmin.reduce(values))
                self.highest[name] = np.fmax(self.highest[name], np.fmax.reduce(values))
