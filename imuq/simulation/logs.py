"""A simulated log and its true track, written side by side."""

import math
import os
from pathlib import Path
from typing import BinaryIO

from imuq.options import OutputSettings, SimulationSettings, numbers
from imuq.report import Report
from imuq.samples import Samples
from imuq.simulation import HANDHELD, POSES, STILL, Coning, Motion, Sensor, Spin, stream
from imuq.simulation.motions import Vector
from imuq.units import DEGREE
from imuq.writers.decimals import Cells, format_rows
from imuq.writers.tracks import TrackWriter

PERCENT = 0.01
UNITS = {"gyro": "rad/s", "accel": "m/s^2", "mag": "uT"}
HEADINGS = ["time (s)", *(f"{name}_{axis} ({UNITS[name]})" for name in UNITS for axis in "xyz")]
HEADER = ",".join(HEADINGS).encode() + b"\n"
MIN_TIME_DECIMALS = 6


def is_simulated(log: str, truth: str | None = None) -> bool:
    """Whether the file `log` has the header that `imuq simulate` writes and the track file `truth`,
    if given, ends at the same time. False if either cannot be read."""
    try:
        header, end = _header_and_end(log)
        return header == HEADER and (truth is None or abs(_header_and_end(truth)[1] - end) < 1e-6)
    except (OSError, ValueError):
        return False


def _header_and_end(name: str) -> tuple[bytes, float]:
    """A CSV file's first line (at most HEADER's length), and the time that starts its last."""
    with Path(name).open("rb") as file:
        header = file.readline(len(HEADER))
        file.seek(max(file.seek(0, os.SEEK_END) - 1000, 0))
        return header, float(file.read().rstrip().rpartition(b"\n")[2].partition(b",")[0])


def write_simulation(
    settings: SimulationSettings, log: BinaryIO, truth: BinaryIO | None, report: Report
) -> None:
    """Simulate a log and write it as CSV, with the true track to `truth` unless that is None."""
    blocks = stream(_motion(settings), settings.duration, _sensor(settings), settings.seed)
    writer = truth and TrackWriter(truth, OutputSettings(precision=settings.precision))
    log.write(HEADER)
    count = 0
    for samples, track in blocks:
        log.write(_log_rows(samples, settings.precision))
        if writer:
            writer.write(track)
        count += len(samples)
    if writer:
        writer.finish()
    report.state("samples", f"{count:,} in {settings.duration:g} s at {settings.rate:g} Hz")
    mean = settings.sampling == "mean"
    report.state("gyro", "mean rate since the row before" if mean else "instantaneous rates")


def _motion(settings: SimulationSettings) -> Motion:
    """The Motion that the settings name."""
    if settings.spin is not None:
        return Spin(_vector("--spin", settings.spin, DEGREE))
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
    """The Sensor that the settings describe, converted from degrees and per cent."""
    return Sensor(
        rate=settings.rate,
        averaging=settings.sampling == "mean",
        noise=settings.noise * DEGREE,
        bias=_vector("--bias", settings.bias, DEGREE),
        bias_walk=settings.bias_walk * DEGREE,
        scale=_vector("--scale-error", settings.scale_error, PERCENT),
        misalignment=_vector("--misalignment", settings.misalignment, DEGREE),
        clip=(settings.clip or math.inf) * DEGREE,
        jitter=settings.jitter * PERCENT,
        accel_noise=settings.accel_noise,
        mag_noise=settings.mag_noise,
    )


def _log_rows(samples: Samples, decimals: int) -> bytes:
    """The samples as CSV lines under HEADER."""
    cells = [Cells(samples.t, max(decimals, MIN_TIME_DECIMALS), b"")]
    cells += [Cells(column, decimals) for name in UNITS for column in getattr(samples, name).T]
    return format_rows(cells)


def _vector(option: str, text: str | None, unit: float) -> Vector:
    """Parse an option's text `X,Y,Z` and multiply it by `unit`; zeros if the text is None."""
    x, y, z = numbers(option, text or "0,0,0", "X,Y,Z")
    return x * unit, y * unit, z * unit
