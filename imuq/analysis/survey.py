"""What a log tells of its sensors: their calibration, and their noise."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from imuq.analysis.allan import AllanCurve, Noise, allan_curve, read_noise
from imuq.calibration.bias import describe_rate, describe_rests, mean_rate
from imuq.calibration.magnetometer import FieldFit, fit_compass
from imuq.calibration.model import NOISE_KEYS, Calibration, Correction
from imuq.calibration.multi_position import (
    ACCEL_OFFSET,
    ACCEL_SCALE,
    ACCEL_SKEW,
    GYRO,
    PoseFit,
    accel_correction,
    as_far_as_shown,
    fit_poses,
    gyro_matrix,
    in_figures,
    turns_between,
)
from imuq.consistency.stationary import Rest, find_rests, mark_rests
from imuq.errors import ImuqError
from imuq.report import Report
from imuq.samples import Samples, axes_matrix
from imuq.stream import Floats, Mark, Spool
from imuq.units import GRAVITY

SAME_POSE = 0.05
"""Gravity moves by less than this part of itself between rests in one pose."""
MAX_BREAK_SECONDS = 15.0
"""Rests in one pose that are this close, as around a bump of the table, are one for noise."""
LEAST_POSES = 6
MAX_SIGMA = 0.01
"""Of an entry of the gyro's matrix, and of the accelerometer's offset in g."""
MAX_SCALE_SIGMA, MAX_SKEW_SIGMA = 0.005, 0.0025
MAX_MISFIT = math.radians(1)


@dataclass(frozen=True)
class SensorNoise:
    """The Allan curves of x, y and z, and the figures read from them."""

    curves: list[AllanCurve]
    figures: list[Noise]

    @property
    def rate(self) -> float:
        """Hz."""
        return float(1 / self.curves[0].tau[0])


@dataclass(frozen=True, eq=False)
class Survey:
    """All that `imuq calibrate` finds, in the body's axes."""

    calibration: Calibration
    gyro: SensorNoise | None
    """None without a rest, as is `accel`."""
    accel: SensorNoise | None
    compass: FieldFit | None


def survey(blocks: Iterable[Samples], source: str, report: Report, still: bool = False) -> Survey:
    """Study a log, and state the results. `still` takes all of it for one rest."""
    corrections: dict[str, Correction] = {}
    gyro = accel = None
    with Spool(blocks) as log:
        if rests := [_as_one_rest(log)] if still else find_rests(log):
            report.state("still", describe_rests(rests))
            sitting = max(_sittings(rests), key=lambda group: sum(r.duration for r in group))
            gyro, accel = _noise(log, sitting, "gyro"), _noise(log, sitting, "accel")
            if gyro is None:
                raise ImuqError(f"{source} is too short to calibrate from", "Record 10 s or more.")
            report.state("bias", describe_rate(mean_rate(rests)))
            _state_noise(gyro, report)
            corrections = _from_poses(log, rests, report)
        else:
            report.state("still", "never, so the gyro and the accelerometer are left out")
        matrix = corrections["gyro"].matrix if rests else np.eye(3)
        compass = None if still else fit_compass(log, rests, matrix, report)
    if compass and compass.sound:
        calibration = Calibration(corrections | {"mag": compass.correction}, compass.strength)
    else:
        calibration = Calibration(corrections)
    return Survey(calibration, gyro, accel, compass)


def nothing_found(source: str, report: Report, picture: str) -> ImuqError:
    """The error for a survey that corrects no sensor. `picture` is the field's, if it was drawn."""
    if found := report.warnings.get("magnetometer"):
        problem, remedy = f"{source} has no rest, and {found.message}", found.remedy
    else:
        problem = f"{source} has no rest, nor a magnetometer that turns enough"
        remedy = "Record the sensor lying still for 10 s, or turning every way for a minute."
    shown = f" {picture} shows the directions that are missing." if picture else ""
    return ImuqError(problem, f"{remedy}{shown} If the sensor was still throughout, add --still.")


def _as_one_rest(log: Iterable[Samples]) -> Rest:
    blocks = [(b.origin, b.t.min(), b.t.max(), len(b), b.gyro.sum(axis=0)) for b in log]
    origins, starts, ends, counts, sums = zip(*blocks, strict=True)
    rate = np.sum(sums, axis=0) / sum(counts)
    return Rest(origins[0], min(starts), max(ends), rate, 0.0, np.full(3, np.nan))


def _sittings(rests: Sequence[Rest]) -> list[list[Rest]]:
    groups = [[rests[0]]]
    for before, rest in itertools.pairwise(rests):
        turned = math.dist(before.gravity, rest.gravity) > SAME_POSE * GRAVITY
        if turned or rest.start - before.end > MAX_BREAK_SECONDS:
            groups.append([])
        groups[-1].append(rest)
    return groups


def _noise(log: Iterable[Samples], rests: Sequence[Rest], sensor: str) -> SensorNoise | None:
    """One axis at a time, to keep the memory small. None without two readings."""

    def readings() -> Iterator[tuple[Floats, Floats]]:
        for block in log:
            if (values := getattr(block, sensor)) is not None:
                rows = mark_rests(block, rests).marked(Mark.REST) & np.isfinite(values.sum(axis=1))
                yield block.t[rows], values[rows]

    count, total = 0, np.zeros(3)
    firsts, lasts = np.full(len(rests), np.inf), np.full(len(rests), -np.inf)
    for t, values in readings():
        count, total = count + len(t), total + values.sum(axis=0)
        owners = np.searchsorted([rest.start for rest in rests], t, "right") - 1
        np.minimum.at(firsts, owners, t)
        np.maximum.at(lasts, owners, t)
    spans = (lasts - firsts)[np.isfinite(firsts)]
    if not spans.sum() > 0:
        return None
    sums, curves = np.zeros(count + 1), []
    for axis in range(3):
        filled = 1
        for t, values in readings():
            sums[filled : filled + len(t)] = values[:, axis] - total[axis] / count
            filled += len(t)
        curves.append(allan_curve(np.cumsum(sums, out=sums), spans.sum() / (count - len(spans))))
    return SensorNoise(curves, [read_noise(curve) for curve in curves])


def _from_poses(
    log: Iterable[Samples], rests: Sequence[Rest], report: Report
) -> dict[str, Correction]:
    """The gyro's correction, and the accelerometer's if the poses determine any of it."""
    gyro = Correction(mean_rate(rests), np.eye(3))
    poses = np.array([rest.gravity / GRAVITY for rest in rests])
    poses = poses[np.isfinite(poses).all(axis=1) & poses.any(axis=1)]
    if (np.linalg.norm(np.diff(poses, axis=0), axis=1) > SAME_POSE).sum() + 1 < LEAST_POSES:
        unknown = f"unknown: it takes an accelerometer and {LEAST_POSES} poses or more"
        report.state("scale error", unknown)
        report.state("accelerometer", f"unknown: it takes {LEAST_POSES} poses or more")
        return {"gyro": gyro}

    turns = list(turns_between(log, rests))
    fit = fit_poses(poses, turns)
    if _gyro_is_determined(fit, report):
        gyro = Correction(gyro.offset, gyro_matrix(fit.errors))
    if turns and fit.misfit > MAX_MISFIT:  # Gravity's size alone still shows the accelerometer.
        fit = fit_poses(poses, [])
    accel = _accelerometer(fit, report)
    return {"gyro": gyro} | ({"accel": accel} if accel else {})


def _gyro_is_determined(fit: PoseFit, report: Report) -> bool:
    if fit.misfit > MAX_MISFIT:
        problem = f"the gyro misses gravity by {math.degrees(fit.misfit):.1f}° at best"
        remedy = "Check the units and axes with `imuq inspect`, and turn the sensor more slowly."
    elif fit.sigma(GYRO) > MAX_SIGMA:
        problem = "the turns are too few or too alike"
        remedy = "Record 12 poses or more, turning about each of the three axes."
    else:
        error = np.linalg.inv(gyro_matrix(fit.errors)) - np.eye(3)
        turn = np.degrees(error - error.T)[[2, 0, 1], [1, 2, 0]] / 2
        sigma = f"±{100 * fit.sigma(GYRO):.2f} % or better"
        report.state("scale error", f"{in_figures(100 * error.diagonal())} % ({sigma})")
        report.state("misalignment", f"turned by {in_figures(turn)}°, {_out_of_square(error)}")
        return True
    problem = f"the gyro's scale and misalignment are left out, because {problem}"
    report.warn("scale", problem, remedy)
    return False


def _accelerometer(whole: PoseFit, report: Report) -> Correction | None:
    fit, offset_held = whole.determined(ACCEL_OFFSET, MAX_SIGMA)
    fit, scale_held = fit.determined(ACCEL_SCALE, MAX_SCALE_SIGMA)
    fit, skew_held = fit.determined(ACCEL_SKEW, MAX_SKEW_SIGMA)
    correction = accel_correction(fit.errors)
    residual = max(whole.misfit, whole.norm_residual)  # Both are fractions of gravity.
    if residual > MAX_MISFIT or len(offset_held) > 1 or not 0.5 < correction.gain < 2:
        report.state("accelerometer", "left out: the poses are too alike, or do not agree")
        return None
    error = np.linalg.inv(correction.matrix) - np.eye(3)
    sigma = GRAVITY * (fit if len(offset_held) else whole).sigma(ACCEL_OFFSET)
    offset = f"{in_figures(correction.offset)} m/s² (±{sigma:.3f})"
    scale = f"{in_figures(100 * error.diagonal())} % (±{100 * fit.sigma(ACCEL_SCALE):.2f})"
    report.state("accel offset", as_far_as_shown(offset, offset_held))
    report.state("accel scale error", as_far_as_shown(scale, scale_held))
    report.state("accel skew", as_far_as_shown(_out_of_square(error), skew_held))
    return correction


def _out_of_square(error: Floats) -> str:
    return f"out of square by {in_figures(np.degrees(error + error.T)[[1, 2, 0], [2, 0, 1]])}°"


# A survey as text: the calibration file, the noise figures and Kalibr's imu.yaml.

FIGURES = {
    "density": ("angle random walk", "°/√h", 60),
    "instability": ("bias instability", "°/h", 3600),
    "walk": ("rate random walk", "°/h/√h", 3600 * 60),
}
"""Each one's name, its usual unit, and the factor from degrees and seconds."""


def calibration_file(survey: Survey, source: str, axes: Sequence[str]) -> str:
    """JSON with a row of numbers to a line. Each sensor's map in `axes` is undone."""
    document = survey.calibration.remapped(axes, back=True).document() | {"source": source}
    if survey.gyro:
        document["sample_rate_hz"] = survey.gyro.rate
        figures = [survey.gyro.figures[i] for i in np.abs(axes_matrix(axes[0])).argmax(axis=0)]
        for name, key in NOISE_KEYS.items():
            document[key] = [getattr(noise, name) for noise in figures]
    rounded = json.loads(
        json.dumps(document), parse_float=lambda text: float(f"{float(text):z.7g}")
    )
    text = json.dumps(rounded, indent=2)
    return re.sub(r"\[\n[^][]*\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def _state_noise(gyro: SensorNoise, report: Report) -> None:
    too_short = f"{gyro.curves[0].duration:,.0f} s of rest is too short"
    for name, (label, unit, factor) in FIGURES.items():
        values = [getattr(noise, name) for noise in gyro.figures]
        shown = ", ".join("?" if v is None else _short(math.degrees(v) * factor) for v in values)
        if not any(value is not None for value in values):
            report.state(label, f"unknown: {too_short}")
        else:
            report.state(
                label, f"{shown} {unit}" + (f" (?: {too_short})" if None in values else "")
            )


def _short(value: float) -> str:
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def kalibr_yaml(survey: Survey, topic: str | None, report: Report) -> str:
    """The noise of each sensor's worst axis, under the names that Kalibr reads."""
    if survey.gyro is None:
        raise ImuqError("--kalibr needs a rest, to show the noise", "Record 10 s or more of one.")
    lines = _kalibr_lines("gyroscope", "rad/s", survey.gyro, report)
    if survey.accel:
        lines += _kalibr_lines("accelerometer", "m/s^2", survey.accel, report)
    else:
        report.warn(
            "kalibr accelerometer",
            "the log has no accelerometer, whose figures Kalibr needs too",
            "Name its columns with --accel, or add them from its data sheet.",
        )
    lines.append(f"rostopic: {json.dumps(topic or '/imu0')}")
    lines.append(f"update_rate: {survey.gyro.rate:.1f}  # Hz")
    return "\n".join(lines) + "\n"


def _kalibr_lines(name: str, unit: str, noise: SensorNoise, report: Report) -> list[str]:
    if any(axis.density is None for axis in noise.figures):
        raise ImuqError(f"The rest is too short to show the {name}'s noise", "Record 10 s or more.")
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
