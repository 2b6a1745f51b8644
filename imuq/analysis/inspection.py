"""What a log holds and what is wrong with it, as the plain data of `imuq inspect --json`."""

from collections import deque
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from imuq.checks.run import SENSOR_FAULTS
from imuq.consistency.stationary import RestFinder
from imuq.errors import ImuqError, UsageError
from imuq.options import ReadSettings, Settings, TrackSettings, flag_of
from imuq.pipeline import build
from imuq.readers.formats.files import Progress
from imuq.readers.log import Interpretation, Log, read_samples
from imuq.readers.timing.shared_clock import open_recording
from imuq.report import Finding, Report
from imuq.samples import Samples
from imuq.sampling import LONG, SHORT, Cadence
from imuq.stream import Floats, Mark, Observer, Watch

RANGE_UNITS = {"gyro": ("deg/s", np.degrees(1)), "accel": ("m/s²", 1.0), "mag": ("as written", 1.0)}
MOST_TRIALS = 3

S = TypeVar("S", bound=Settings)


def inspect_log(
    path: str | Path,
    reading: ReadSettings,
    tracking: TrackSettings,
    report: Report,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Read the whole log, then again with the options that its findings give, to try them.

    A fault that shows only once another is mended joins the findings. Options that do not mend
    their fault are withdrawn.
    """
    found = _read(path, reading, tracking, report, progress)
    findings, new = found["findings"], _faults(found)
    options: dict[str, str] = {}
    rereadable = path != "-" and (Path(path).is_file() or Path(path).is_dir())
    for _ in range(MOST_TRIALS * rereadable):
        if not (advised := [each for each in new if each["options"]]):
            break
        options |= _by_flag(advised)
        try:
            left = _faults(_read(path, *following(options.values(), reading, tracking), Report()))
        except ImuqError:
            left = advised
        unmended = [(each["kind"], each["options"]) for each in left]
        for each in advised:
            if (each["kind"], each["options"]) in unmended:
                each["options"] = ()
        known = {each["kind"] for each in _faults(found)}
        findings += (new := [each for each in left if each["kind"] not in known])
    mending = [each for each in findings if each["kind"] == "bias"] + _faults(found)
    return found | {"options": list(_by_flag(mending).values())}


def _faults(found: dict[str, Any]) -> list[dict[str, Any]]:
    return [each for each in found["findings"] if each["severity"] != "hint"]


def _by_flag(findings: list[dict[str, Any]]) -> dict[str, str]:
    return {word.partition("=")[0]: word for each in findings for word in each["options"]}


def following(
    words: Iterable[str], reading: ReadSettings, tracking: TrackSettings
) -> tuple[ReadSettings, TrackSettings]:
    """The settings with options such as `--axes=y,x,z` added."""
    given = dict(word.partition("=")[::2] for word in words)

    def added(settings: S) -> S:
        chosen = [each for each in fields(settings) if flag_of(each.name) in given]
        kinds = {each.name: each.metadata["option"].kind for each in chosen}
        values = {name: kind(given[flag_of(name)] or True) for name, kind in kinds.items()}
        return replace(settings, **values)

    return added(reading), added(tracking)


def _read(
    path: str | Path,
    reading: ReadSettings,
    tracking: TrackSettings,
    report: Report,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Once the gyro is found, what stops the reading is a finding."""
    with open_recording(path, reading, report, progress) as table:
        header = table.header
        found: dict[str, Any] = {
            "log": header.source,
            "format": header.format,
            "columns": list(header.names),
        }
        errors = []
        try:
            found |= _survey(read_samples(table, reading, report), reading, tracking, report)
        except ImuqError as error:
            if isinstance(error, UsageError) or "gyro" not in report.facts:
                raise
            errors.append(Finding("unreadable", error.problem, error.remedy, options=error.options))
    # With no track in view, a fault of any sensor is a fault of the log.
    faults = [report.hints.pop(kind) for kind in list(report.hints) if kind in SENSOR_FAULTS]
    warnings = [*report.warnings.values(), *faults]
    groups = {"error": errors, "warning": warnings, "hint": list(report.hints.values())}
    found["findings"] = [
        {"severity": severity, **asdict(finding)}
        for severity, findings in groups.items()
        for finding in findings
    ]
    return found


def _survey(
    log: Log, reading: ReadSettings, tracking: TrackSettings, report: Report
) -> dict[str, Any]:
    interpretation = log.interpretation
    assert interpretation
    clock, extent, rests = ClockSurvey(interpretation.cadence), RangeSurvey(), RestFinder()
    taps = {"as_written": [Watch(clock)], "conditioned": [Watch(extent, rests)]}
    deque(build(log.feed, reading, tracking, report, live=False, **taps).run(log.blocks), maxlen=0)
    origin = interpretation.clock.origin
    return {
        "samples": extent.count,
        "start_s": origin + extent.start,
        "duration_s": extent.end - extent.start,
        "rate_hz": extent.rate,
        "time": _time(interpretation) | asdict(clock.figures()) | {"gaps": extent.gaps},
        **{name: _sensor(interpretation, name, extent) for name in RANGE_UNITS},
        "clipped_samples": extent.clipped,
        "gravity": report.figures.get("gravity"),
        "stray_deg": report.figures.get("stray_deg"),
        "unchecked": report.figures.get("unchecked", {}),
        "rests": [
            {
                "start_s": origin + rest.start,
                "end_s": origin + rest.end,
                "rate_deg_s": np.degrees(rest.rate).tolist(),
            }
            for rest in rests.rests
        ],
    }


def _time(interpretation: Interpretation) -> dict[str, Any]:
    if not (timebase := interpretation.clock.stamps):
        return {"column": None, "unit": None, "evidence": "a stated rate"}
    column = interpretation.header.names[timebase.column] or timebase.column + 1
    return {"column": column, "unit": timebase.unit, "evidence": timebase.evidence}


def _sensor(
    interpretation: Interpretation, name: str, extent: "RangeSurvey"
) -> dict[str, Any] | None:
    if not (sensor := interpretation.sensors.get(name)):
        return None
    unit, factor = RANGE_UNITS[name]
    return {
        "columns": [interpretation.header.names[c] or c + 1 for c in sensor.triple.columns],
        "columns_evidence": sensor.triple.evidence,
        "unit": sensor.scale.unit.name,
        "scale": sensor.scale.factor,
        "unit_evidence": sensor.scale.evidence,
        "range": {
            "unit": unit,
            "min": _listed(extent.lowest[name] * factor),
            "max": _listed(extent.highest[name] * factor),
        },
    }


def _listed(values: Floats) -> list[float] | None:
    return values.tolist() if np.isfinite(values).all() else None


# Figures about a log's clock and readings, gathered in flat memory.


@dataclass(frozen=True)
class ClockFigures:
    """The timestamps as written."""

    step_s: float
    jitter_s: float
    """The standard deviation of the steps, leaps aside."""
    longest_step_s: float
    repeats: int
    long_steps: int
    backward_steps: int


class ClockSurvey(Observer[Samples]):
    """Goes before clock repair."""

    def __init__(self, cadence: Cadence) -> None:
        self._cadence = cadence
        self._last: list[float] = []
        self._moments = np.zeros(3)
        self._counts = np.zeros(3, int)
        self._longest = 0.0

    def observe(self, block: Samples) -> None:
        usual = self._cadence.step
        steps, self._last = np.diff(np.append(self._last, block.t)), [block.t[-1]]
        errors = steps[np.abs(steps) <= self._cadence.leap] - usual
        self._moments += np.array([len(errors), errors.sum(), errors @ errors])
        kinds = (steps >= 0) & (steps < SHORT * usual), steps > LONG * usual, steps < 0
        self._counts += np.count_nonzero(kinds, axis=1)
        self._longest = float(steps.max(initial=self._longest))

    def figures(self) -> ClockFigures:
        _, mean, square = self._moments / max(self._moments[0], 1)
        jitter = float(np.sqrt(max(square - mean**2, 0.0)))
        return ClockFigures(self._cadence.step, jitter, self._longest, *self._counts.tolist())


class RangeSurvey(Observer[Samples]):
    """Goes after conditioning: the extent of the log, and each sensor's extremes."""

    def __init__(self) -> None:
        self.count = self.clipped = self.gaps = 0
        self.start = self.end = self.held = 0.0
        """`held` is the time spent in gaps."""
        self.lowest = {name: np.full(3, np.nan) for name in ("gyro", "accel", "mag")}
        self.highest = dict(self.lowest)

    def observe(self, block: Samples) -> None:
        if not self.count:
            self.start = self.end = float(block.t[0])
        gaps = block.marked(Mark.GAP)
        self.held += float(np.diff(block.t, prepend=self.end)[gaps].sum())
        self.end = float(block.t[-1])
        self.count += len(block)
        self.gaps += int(gaps.sum())
        self.clipped += int(block.marked(Mark.CLIPPED).sum())
        for name in self.lowest:
            if (values := getattr(block, name)) is not None:
                self.lowest[name] = np.fmin(self.lowest[name], np.fmin.reduce(values))
                self.highest[name] = np.fmax(self.highest[name], np.fmax.reduce(values))

    @property
    def rate(self) -> float | None:
        """Hz, gaps aside."""
        moving = self.end - self.start - self.held
        return (self.count - 1 - self.gaps) / moving if moving > 0 else None
