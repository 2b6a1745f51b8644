"""What a log holds and what is wrong with it, as the plain data of `imuq inspect --json`."""

from collections import deque
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from imuq.analysis.survey import ClockSurvey, RangeSurvey
from imuq.blocks import Chain, Floats
from imuq.conditioning.clock import Habits
from imuq.conditioning.health import GravityCheck
from imuq.conditioning.rest import RestFinder
from imuq.errors import ImuqError, UsageError
from imuq.pipeline.logs import Log, conditioner, interpret
from imuq.readers.meaning.decide import Meaning
from imuq.readers.sources import open_sheet
from imuq.readers.streams import Progress
from imuq.report import Finding, Report
from imuq.samples import Samples
from imuq.settings.reading import ReadSettings

GRAVITY_ROWS = 1 << 19
RANGE_UNITS = {"gyro": ("deg/s", np.degrees(1)), "accel": ("m/s²", 1.0), "mag": ("as written", 1.0)}


def inspect_log(
    path: str | Path, settings: ReadSettings, report: Report, progress: Progress | None = None
) -> dict[str, Any]:
    """Read the whole log. Once its gyro is found, what stops the reading is a finding."""
    with open_sheet(path, settings, report, progress) as sheet:
        heading = sheet.heading
        found: dict[str, Any] = {
            "log": heading.source,
            "format": heading.format,
            "columns": list(heading.names),
        }
        errors = []
        try:
            found |= _survey(interpret(sheet, settings, report), settings, report)
        except ImuqError as error:
            if isinstance(error, UsageError) or "gyro" not in report.facts:
                raise
            message, _, remedy = str(error).partition(". ")
            errors.append(Finding("unreadable", message, remedy))
    groups = {"error": errors, "warning": report.warnings.values(), "hint": report.hints.values()}
    found["findings"] = [
        {"severity": severity, **asdict(finding)}
        for severity, findings in groups.items()
        for finding in findings
    ]
    return found


def _survey(log: Log, settings: ReadSettings, report: Report) -> dict[str, Any]:
    meaning = log.meaning
    clock, extent = ClockSurvey(Habits.of(meaning.first_times)), RangeSurvey()
    gravity, rests = GravityCheck(settings, report, GRAVITY_ROWS), RestFinder()
    stages: Chain[Samples, Samples] = Chain(
        clock, conditioner(meaning, settings, report, gravity), extent, rests
    )
    deque(stages.run(log.blocks), maxlen=0)
    origin = meaning.timebase.origin if meaning.timebase else 0
    verdict = {"axes_agree": "axes", "unit_agrees": "gyro scale"}
    return {
        "samples": extent.count,
        "start_s": origin + extent.start,
        "duration_s": extent.end - extent.start,
        "rate_hz": extent.rate,
        "time": _time(meaning) | asdict(clock.figures()) | {"gaps": extent.gaps},
        **{name: _sensor(meaning, name, extent) for name in RANGE_UNITS},
        "clipped_samples": extent.clipped,
        "gravity": gravity.agreement
        and asdict(gravity.agreement)
        | {key: kind not in report.warnings for key, kind in verdict.items()},
        "rests": [
            {
                "start_s": origin + rest.start,
                "end_s": origin + rest.end,
                "rate_deg_s": np.degrees(rest.rate).tolist(),
            }
            for rest in rests.rests
        ],
    }


def _time(meaning: Meaning) -> dict[str, Any]:
    if meaning.rate or not meaning.timebase:
        return {"column": None, "unit": None, "evidence": "a stated rate"}
    timebase = meaning.timebase
    column = meaning.heading.names[timebase.column] or timebase.column + 1
    return {"column": column, "unit": timebase.unit, "evidence": timebase.evidence}


def _sensor(meaning: Meaning, name: str, extent: RangeSurvey) -> dict[str, Any] | None:
    if not (sensor := meaning.sensors.get(name)):
        return None
    unit, factor = RANGE_UNITS[name]
    return {
        "columns": [meaning.heading.names[c] or c + 1 for c in sensor.triple.columns],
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
