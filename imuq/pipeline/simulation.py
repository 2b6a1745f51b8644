"""A simulated log and its true track, written side by side."""

import math
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from imuq.errors import UsageError
from imuq.report import Report
from imuq.samples import Samples
from imuq.settings.checks import numbers
from imuq.settings.output import OutputSettings
from imuq.settings.simulation import SimulationSettings, vector
from imuq.simulation import HANDHELD, POSES, STILL, Coning, Motion, Sensor, Spin, stream
from imuq.writers.decimals import Cells, format_rows
from imuq.writers.tracks import TrackWriter

DEGREE = math.pi / 180
PERCENT = 0.01
UNITS = {"gyro": "rad/s", "accel": "m/s^2", "mag": "uT"}
HEADINGS = ["time (s)", *(f"{name}_{axis} ({UNITS[name]})" for name in UNITS for axis in "xyz")]
HEADER = ",".join(HEADINGS).encode() + b"\n"
LEAST_TIME_DECIMALS = 6


def default_name(motion: str) -> str:
    """MOTION.csv, unless that could be someone's recording."""
    name = f"{motion}.csv"
    with suppress(OSError), Path(name).open("rb") as existing:
        if existing.read(len(HEADER)) != HEADER:
            raise UsageError(f"{name} exists and is not a simulated log. Name a file with -o.")
    return name


def write_simulation(
    settings: SimulationSettings, log: BinaryIO, truth: BinaryIO | None, report: Report
) -> None:
    """Write the log, and the true track if there is a place for it."""
    blocks = stream(_motion(settings), settings.duration, _sensor(settings), settings.seed)
    writer = truth and TrackWriter(truth, OutputSettings(precision=settings.precision))
    log.write(HEADER)
    count = 0
    for samples, track in blocks:
        log.write(_rows(samples, settings.precision))
        if writer:
            writer.write(track)
        count += len(samples)
    if writer:
        writer.finish()
    report.state("samples", f"{count:,} in {settings.duration:g} s at {settings.rate:g} Hz")
    mean = settings.sampling == "mean"
    report.state("gyro", "mean rate since the row before" if mean else "instantaneous rates")


def _motion(settings: SimulationSettings) -> Motion:
    if settings.spin is not None:
        return Spin(vector("--spin", settings.spin, DEGREE))
    if settings.cone is not None:
        half_angle, frequency = numbers("--cone", settings.cone, "DEG,HZ")
        return Coning(half_angle * DEGREE, frequency)
    motions: dict[str, Motion] = {
        "handheld": HANDHELD,
        "spin": Spin(),
        "coning": Coning(),
        "still": STILL,
        "poses": POSES,
    }
    return motions[settings.motion]


def _sensor(settings: SimulationSettings) -> Sensor:
    return Sensor(
        rate=settings.rate,
        averaging=settings.sampling == "mean",
        noise=settings.noise * DEGREE,
        bias=vector("--bias", settings.bias, DEGREE),
        bias_walk=settings.bias_walk * DEGREE,
        scale=vector("--scale-error", settings.scale_error, PERCENT),
        misalignment=vector("--misalignment", settings.misalignment, DEGREE),
        clip=(settings.clip or math.inf) * DEGREE,
        jitter=settings.jitter * PERCENT,
        accel_noise=settings.accel_noise,
        mag_noise=settings.mag_noise,
    )


def _rows(samples: Samples, decimals: int) -> bytes:
    cells = [Cells(samples.t, max(decimals, LEAST_TIME_DECIMALS), b"")]
    cells += [Cells(column, decimals) for name in UNITS for column in getattr(samples, name).T]
    return format_rows(cells)
