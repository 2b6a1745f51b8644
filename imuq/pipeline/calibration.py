"""What a log with rests tells of its gyro: bias, noise, and scale and misalignment."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from imuq.analysis.allan import AllanCurve, Noise, allan_curve, read_noise
from imuq.analysis.gyro_fit import GyroFit, fit_gyro
from imuq.analysis.turns import turns_between
from imuq.blocks import Floats, Mark
from imuq.conditioning.bias import describe_rests, mean_rate
from imuq.conditioning.rest import Rest, find_rests, mark_rests
from imuq.errors import ImuqError
from imuq.integrators.product import running_product
from imuq.report import Report
from imuq.rotation import IDENTITY, from_rotvec
from imuq.samples import GRAVITY, Samples
from imuq.spool import Spool

SAME_POSE = 0.05
"""Gravity moves by less than this part of itself between rests in one pose."""
MAX_BREAK_SECONDS = 15.0
"""Rests in one pose that are this close, as around a bump of the table, are one for noise."""
LEAST_TURNS = 5
MAX_SIGMA = 0.01
MAX_MISFIT = math.radians(1)


@dataclass(frozen=True)
class SensorNoise:
    """The Allan curves of x, y and z, and the figures read from them."""

    curves: list[AllanCurve]
    figures: list[Noise]


@dataclass(frozen=True, eq=False)
class Survey:
    """All that `imuq calibrate` finds, in the body's axes."""

    bias: Floats
    rate: float
    """Hz."""
    gyro: SensorNoise
    accel: SensorNoise | None
    fit: GyroFit | None


def survey(blocks: Iterable[Samples], source: str, report: Report, still: bool = False) -> Survey:
    """Study a log. `still` takes all of it for one rest. Memory is 8 bytes a still sample."""
    with Spool(blocks) as log:
        rests = [_as_one_rest(log)] if still else find_rests(log)
        if not rests:
            raise ImuqError(
                f"{source} has no rest, so it cannot show the gyro's bias. Record the sensor lying "
                "still for 10 s or more. If it was still throughout, add --still."
            )
        report.state("still", describe_rests(rests))
        sitting = max(_sittings(rests), key=lambda group: sum(rest.duration for rest in group))
        gyro = _noise(log, sitting, "gyro")
        if gyro is None:
            raise ImuqError(f"{source} is too short to calibrate from. Record 10 s or more.")
        rate = 1 / gyro.curves[0].tau[0]
        accel = _noise(log, sitting, "accel")
        return Survey(mean_rate(rests), rate, gyro, accel, _fit(log, rests, report))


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


def _fit(log: Iterable[Samples], rests: Sequence[Rest], report: Report) -> GyroFit | None:
    turns = list(turns_between(log, rests))
    if sum(math.dist(turn.before, turn.after) > SAME_POSE for turn in turns) < LEAST_TURNS:
        return None
    fit = fit_gyro(turns, lambda increments: running_product(IDENTITY, from_rotvec(increments)))
    if fit.misfit > MAX_MISFIT:
        problem = f"the gyro misses gravity by {math.degrees(fit.misfit):.1f}° at best"
        remedy = "Check the units and axes with `imuq inspect`, and turn the sensor more slowly."
    elif fit.sigma > MAX_SIGMA:
        problem = "the turns are too few or too alike"
        remedy = "Record 12 poses or more, turning about each of the three axes."
    else:
        return fit
    report.warn("scale", f"scale and misalignment are left out, because {problem}", remedy)
    return None
