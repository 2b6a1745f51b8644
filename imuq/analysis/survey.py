"""`imuq calibrate`: a log's calibration and noise figures, and the files that hold them.
A rest is an interval in which the sensor was still, and a pose is the attitude that it had."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from imuq.analysis.allan import AllanCurve, Noise, allan_curve, read_noise
from imuq.calibration.bias import describe_rate, describe_rests, mean_rate
from imuq.calibration.magnetometer import MAG_REJECTED, FieldFit, fit_magnetometer
from imuq.calibration.model import NOISE_KEYS, Calibration, Correction
from imuq.calibration.multi_position import SAME_POSE, corrections_from_poses
from imuq.consistency.stationary import Rest, find_rests, mark_rests
from imuq.errors import ImuqError
from imuq.report import Report
from imuq.samples import Samples, axes_matrix
from imuq.stream import Floats, Mark, Spool
from imuq.units import GRAVITY

# Rests in one pose that are this close, as around a bump of the table, are one for noise.
MAX_BREAK_SECONDS = 15.0


@dataclass(frozen=True)
class SensorNoise:
    """The Allan curves of x, y and z, and the figures read from them."""

    curves: list[AllanCurve]
    figures: list[Noise]

    @property
    def rate(self) -> float:
        """The sample rate, in Hz."""
        return float(1 / self.curves[0].tau[0])


@dataclass(frozen=True, eq=False)
class Survey:
    """All that `imuq calibrate` finds, in the body's axes."""

    calibration: Calibration
    gyro: SensorNoise | None  # None without a rest, as is `accel`.
    accel: SensorNoise | None
    field: FieldFit | None  # None if the magnetometer was not fitted.
    mag_rejected: bool = False  # Whether `field` is None because it disagrees with the gyro.


def survey(blocks: Iterable[Samples], source: str, report: Report, still: bool = False) -> Survey:
    """Find and report the rests, noise and calibration of the log named `source`. The noise is from
    the longest stay in one pose. `still` treats the log as one rest, and fits no magnetometer."""
    corrections: dict[str, Correction] = {}
    gyro = accel = None
    with Spool(blocks) as log:
        if rests := [_as_one_rest(log)] if still else find_rests(log):
            report.state("still", describe_rests(rests))
            groups = _groups_in_one_pose(rests)
            longest = max(groups, key=lambda group: sum(rest.duration for rest in group))
            gyro, accel = _noise(log, longest, "gyro"), _noise(log, longest, "accel")
            if gyro is None:
                raise ImuqError(f"{source} is too short to calibrate from", "Record 10 s or more.")
            report.state("bias", describe_rate(mean_rate(rests)))
            _state_noise(gyro, report)
            corrections = corrections_from_poses(log, rests, report)
        else:
            report.state("still", "never, so the gyro and the accelerometer are left out")
        matrix = corrections["gyro"].matrix if rests else np.eye(3)
        field, rejected = (None, False) if still else fit_magnetometer(log, rests, matrix, report)
    calibration = Calibration(corrections)
    if field and field.determined:
        calibration = Calibration(corrections | {"mag": field.correction}, field.strength)
    return Survey(calibration, gyro, accel, field, rejected)


def nothing_found(found: Survey, source: str, picture: str) -> ImuqError:
    """The error to raise if no sensor could be calibrated from the log named `source`. `picture`
    names the plot of the magnetometer's readings, or is empty if none was drawn."""
    problem = f"{source} has no rest, nor a magnetometer that turns enough"
    remedy = "Record the sensor lying still for 10 s, or turning every way for a minute."
    if found.mag_rejected:
        problem, remedy = f"{source} has no rest, and {MAG_REJECTED.message}", MAG_REJECTED.remedy
    shown = f" {picture} shows the directions that are missing." if picture else ""
    return ImuqError(problem, f"{remedy}{shown} If the sensor was still throughout, add --still.")


def _as_one_rest(log: Iterable[Samples]) -> Rest:
    """A Rest that covers the whole log, with the mean gyro reading, and NaN for gravity."""
    totals = [(b.origin, b.t.min(), b.t.max(), len(b), b.gyro.sum(axis=0)) for b in log]
    origins, starts, ends, counts, sums = zip(*totals, strict=True)
    rate = np.sum(sums, axis=0) / sum(counts)
    return Rest(origins[0], min(starts), max(ends), rate, 0.0, np.full(3, np.nan))


def _groups_in_one_pose(rests: Sequence[Rest]) -> list[list[Rest]]:
    """Group consecutive rests that have the same gravity vector and only short breaks between."""
    groups = [[rests[0]]]
    for before, rest in itertools.pairwise(rests):
        turned = math.dist(before.gravity, rest.gravity) > SAME_POSE * GRAVITY
        if turned or rest.start - before.end > MAX_BREAK_SECONDS:
            groups.append([])
        groups[-1].append(rest)
    return groups


def _noise(log: Iterable[Samples], rests: Sequence[Rest], sensor: str) -> SensorNoise | None:
    """The Allan curves and noise figures of `gyro` or `accel`, from its readings in the rests
    joined end to end. None if no rest has readings at two different times."""

    def readings() -> Iterator[tuple[Floats, Floats]]:
        """Yield each block's times and (n, 3) finite readings that lie within the rests."""
        for block in log:
            if (values := getattr(block, sensor)) is not None:
                rows = mark_rests(block, rests).marked(Mark.REST) & np.isfinite(values.sum(axis=1))
                yield block.t[rows], values[rows]

    count, total = 0, np.zeros(3)
    first_times, last_times = np.full(len(rests), np.inf), np.full(len(rests), -np.inf)
    for t, values in readings():
        count, total = count + len(t), total + values.sum(axis=0)
        rest_indices = np.searchsorted([rest.start for rest in rests], t, "right") - 1
        np.minimum.at(first_times, rest_indices, t)
        np.maximum.at(last_times, rest_indices, t)
    durations = (last_times - first_times)[np.isfinite(first_times)]
    if not durations.sum() > 0:
        return None
    step = durations.sum() / (count - len(durations))  # The mean sample interval, s.
    sums, curves = np.zeros(count + 1), []  # Running sums of one axis's readings less their mean.
    for axis in range(3):
        filled = 1
        for t, values in readings():
            sums[filled : filled + len(t)] = values[:, axis] - total[axis] / count
            filled += len(t)
        curves.append(allan_curve(np.cumsum(sums, out=sums), step))
    return SensorNoise(curves, [read_noise(curve) for curve in curves])


# For each field of Noise: its name, its usual unit, and the factor from degrees and seconds.
FIGURES = {
    "density": ("angle random walk", "°/√h", 60),
    "instability": ("bias instability", "°/h", 3600),
    "walk": ("rate random walk", "°/h/√h", 3600 * 60),
}


def calibration_file(survey: Survey, source: str, axes: Sequence[str]) -> str:
    """The calibration file's JSON text, with 7 significant digits and each vector on one line. It
    is in the sensors' own axes, so the axis maps `axes` (gyro, accel, mag) are undone."""
    document = survey.calibration.remapped(axes, back=True).document() | {"source": source}
    if survey.gyro:
        document["sample_rate_hz"] = survey.gyro.rate
        figures = [survey.gyro.figures[i] for i in np.abs(axes_matrix(axes[0])).argmax(axis=0)]
        for name, key in NOISE_KEYS.items():
            document[key] = [getattr(noise, name) for noise in figures]
    rounded = json.loads(json.dumps(document), parse_float=lambda s: float(f"{float(s):z.7g}"))
    text = json.dumps(rounded, indent=2)
    return re.sub(r"\[\n[^][]*\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def _state_noise(gyro: SensorNoise, report: Report) -> None:
    """Add the gyro's three noise figures to the summary, with ? for any that is unknown."""
    too_short = f"{gyro.curves[0].duration:,.0f} s of rest is too short"
    for name, (label, unit, factor) in FIGURES.items():
        values = [getattr(noise, name) for noise in gyro.figures]
        shown = ", ".join("?" if v is None else _short(math.degrees(v) * factor) for v in values)
        if not any(value is not None for value in values):
            report.state(label, f"unknown: {too_short}")
        else:
            remark = f" (?: {too_short})" if None in values else ""
            report.state(label, f"{shown} {unit}{remark}")


def _short(value: float) -> str:
    """A number to three significant digits, without an exponent."""
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def kalibr_yaml(survey: Survey, topic: str | None, report: Report) -> str:
    """Kalibr's IMU YAML text, with the noise of each sensor's worst axis. Raises without a rest."""
    if survey.gyro is None:
        raise ImuqError("--kalibr needs a rest, to show the noise", "Record 10 s or more of one.")
    lines = _kalibr_lines("gyroscope", "rad/s", survey.gyro, report)
    if survey.accel:
        lines += _kalibr_lines("accelerometer", "m/s^2", survey.accel, report)
    else:
        message = "the log has no accelerometer, whose figures Kalibr needs too"
        remedy = "Name its columns with --accel, or add them from its data sheet."
        report.warn("kalibr accelerometer", message, remedy)
    lines.append(f"rostopic: {json.dumps(topic or '/imu0')}")
    lines.append(f"update_rate: {survey.gyro.rate:.1f}  # Hz")
    return "\n".join(lines) + "\n"


def _kalibr_lines(name: str, unit: str, noise: SensorNoise, report: Report) -> list[str]:
    """A sensor's two YAML lines: the largest noise density and random walk of its axes. Raises if a
    density is unknown. An unmeasured walk is replaced by its upper bound, with a warning."""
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
    """The measured random walk, or else its upper bound, or else 0."""
    return noise.walk or noise.walk_bound or 0.0
