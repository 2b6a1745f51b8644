"""A survey of a gyro as text: the calibration file, the summary and Kalibr's imu.yaml."""

import json
import math
import re

import numpy as np

from imuq.analysis.allan import Noise
from imuq.blocks import Floats
from imuq.conditioning.axes import axes_matrix
from imuq.conditioning.bias import describe_rate
from imuq.conditioning.calibration import Calibration
from imuq.errors import ImuqError
from imuq.pipeline.calibration import SensorNoise, Survey
from imuq.report import Report

FIGURES = {
    "density": ("noise_density_rad_s_sqrt_hz", "angle random walk", "°/√h", 60),
    "instability": ("bias_instability_rad_s", "bias instability", "°/h", 3600),
    "walk": ("random_walk_rad_s_sqrt_s", "rate random walk", "°/h/√h", 3600 * 60),
}
"""Each one's key in the file, its name, its usual unit, and the factor from degrees and seconds."""


def calibration_file(survey: Survey, source: str, axes: str | None) -> str:
    """JSON with a row of numbers to a line. Its values are in the sensor's own axes."""
    to_sensor = axes_matrix(axes).T
    matrix = survey.fit.matrix if survey.fit else np.eye(3)
    document = Calibration(survey.bias, matrix).remapped(to_sensor).document()
    document |= {"source": source, "sample_rate_hz": survey.rate}
    figures = [survey.gyro.figures[axis] for axis in np.abs(to_sensor).argmax(axis=1)]
    for name, (key, *_) in FIGURES.items():
        document[f"gyro_{key}"] = [getattr(noise, name) for noise in figures]
    rounded = json.loads(
        json.dumps(document), parse_float=lambda text: float(f"{float(text):z.7g}")
    )
    text = json.dumps(rounded, indent=2)
    return re.sub(r"\[\n[^][]*\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def summarise(survey: Survey, report: Report) -> None:
    """State the figures of x, y and z."""
    report.state("bias", describe_rate(survey.bias))
    if survey.fit:
        error = np.linalg.inv(survey.fit.matrix) - np.eye(3)
        turn = np.degrees(error - error.T)[[2, 0, 1], [1, 2, 0]] / 2
        skew = np.degrees(error + error.T)[[1, 2, 0], [2, 0, 1]]
        sigma = f"±{100 * survey.fit.sigma:.2f} % or better"
        report.state("scale error", f"{_triple(100 * error.diagonal())} % ({sigma})")
        report.state(
            "misalignment", f"turned by {_triple(turn)}°, out of square by {_triple(skew)}°"
        )
    else:
        report.state("scale error", "unknown: it takes an accelerometer and 6 poses or more")
    seconds = survey.gyro.curves[0].duration
    for name, (_, label, unit, factor) in FIGURES.items():
        values = [getattr(noise, name) for noise in survey.gyro.figures]
        shown = ", ".join("?" if v is None else _short(math.degrees(v) * factor) for v in values)
        too_short = f"{seconds:,.0f} s of rest is too short"
        if not any(value is not None for value in values):
            report.state(label, f"unknown: {too_short}")
        else:
            report.state(
                label, f"{shown} {unit}" + (f" (?: {too_short})" if None in values else "")
            )


def _triple(values: Floats) -> str:
    return ", ".join(f"{value:z.2f}" for value in values)


def _short(value: float) -> str:
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def kalibr_yaml(survey: Survey, topic: str | None, report: Report) -> str:
    """The noise of each sensor's worst axis, under the names that Kalibr reads."""
    lines = _kalibr_lines("gyroscope", "rad/s", survey.gyro, report)
    if survey.accel:
        lines += _kalibr_lines("accelerometer", "m/s^2", survey.accel, report)
    else:
        report.warn(
            "kalibr accelerometer",
            "the log has no accelerometer, whose figures Kalibr needs too",
            "Name its columns with --accel, or add them from its data sheet.",
        )
    lines += [f"rostopic: {json.dumps(topic or '/imu0')}", f"update_rate: {survey.rate:.1f}  # Hz"]
    return "\n".join(lines) + "\n"


def _kalibr_lines(name: str, unit: str, noise: SensorNoise, report: Report) -> list[str]:
    if any(axis.density is None for axis in noise.figures):
        raise ImuqError(f"The rest is too short to show the {name}'s noise. Record 10 s or more.")
    density = max(axis.density or 0.0 for axis in noise.figures)
    worst = max(noise.figures, key=_walk)
    remark = ""
    if worst.walk is None:
        remark = "; not measured: a rough ceiling, as the log is too short"
        report.warn(
            f"kalibr {name} walk",
            f"the log is too short to show the {name}'s random walk, so a rough ceiling is given",
            "Record some hours at rest.",
        )
    return [
        f"{name}_noise_density: {density:.4e}  # {unit}/sqrt(Hz)",
        f"{name}_random_walk: {_walk(worst):.4e}  # {unit}/sqrt(s){remark}",
    ]


def _walk(noise: Noise) -> float:
    return noise.walk or noise.walk_bound or 0.0
