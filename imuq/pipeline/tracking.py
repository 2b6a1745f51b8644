"""Conditioned samples to a track: calibration, bias, start pose, then integration or fusion.

In both functions, `gyro_unit` is rad/s per unit of --bias X,Y,Z, and `axes` is the map that the
samples have been through, which a calibration has to follow.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from imuq.blocks import Chain, Floats, Stage
from imuq.conditioning.axes import axes_matrix
from imuq.conditioning.bias import (
    BiasWatch,
    bias_from_rests,
    bias_from_span,
    describe_rate,
    remove_bias,
)
from imuq.conditioning.bias_live import BiasLearner
from imuq.conditioning.calibration import Calibration
from imuq.conditioning.level import LevellingSpan, level_pose
from imuq.errors import UsageError
from imuq.integrators.gyro import GyroIntegrator
from imuq.report import Report
from imuq.rotation import IDENTITY, from_euler
from imuq.samples import Samples
from imuq.settings.checks import numbers
from imuq.settings.tracking import Span, TrackSettings, parse_initial
from imuq.spool import Spool
from imuq.track import Track

MAX_GIVEN_BIAS = 100.0
"""rad/s."""


def live_tracker(
    settings: TrackSettings, report: Report, gyro_unit: float, axes: str | None = None
) -> Stage[Samples, Track]:
    """The stages for a stream whose future is unknown."""
    settings.require_live()
    stages: list[Stage[Samples, Any]] = []
    if correct := _known_correction(settings, report, gyro_unit, axes):
        stages.append(_Each(correct))
    if settings.bias_choice == "auto":
        stages.append(BiasLearner(report))
    return Chain(*stages, _estimator(settings, report))


def track_log(
    blocks: Iterable[Samples],
    settings: TrackSettings,
    report: Report,
    gyro_unit: float,
    axes: str | None = None,
) -> Iterator[Track]:
    """The track of a whole log, in two passes where the settings need them."""
    if correct := _known_correction(settings, report, gyro_unit, axes):
        blocks = map(correct, blocks)
    with ExitStack() as spools:
        choice = settings.bias_choice
        if choice == "auto" or isinstance(choice, Span):
            log = spools.enter_context(Spool(blocks))
            bias = (
                bias_from_span(log, choice, report)
                if isinstance(choice, Span)
                else bias_from_rests(log, report)
            )
            blocks = map(partial(remove_bias, bias=bias), log)
        if settings.smooth:
            from imuq.integrators.fusion import smooth

            log = spools.enter_context(Spool(blocks))
            yield from smooth(log, settings, report, _given_start(settings))
        else:
            yield from _estimator(settings, report).run(blocks)


def _known_correction(
    settings: TrackSettings, report: Report, gyro_unit: float, axes: str | None
) -> Callable[[Samples], Samples] | None:
    """From --calibration and --bias X,Y,Z, which takes the place of the calibration's bias."""
    choice, bias = settings.bias_choice, None
    if isinstance(choice, tuple):
        if max(map(abs, choice)) * abs(gyro_unit) > MAX_GIVEN_BIAS:
            raise UsageError("--bias is beyond any gyro's range. Give it in the log's gyro unit.")
        bias = np.array(choice) * gyro_unit
        report.state("bias", f"{describe_rate(bias)}, as given")
    if settings.calibration is None:
        return None if bias is None else partial(remove_bias, bias=bias)
    calibration = Calibration.load(settings.calibration).remapped(axes_matrix(axes))
    report.state("calibration", str(settings.calibration))
    return (calibration if bias is None else replace(calibration, bias=bias)).apply


def _given_start(settings: TrackSettings) -> Floats | None:
    if settings.initial_euler is not None:
        degrees = numbers("--initial-euler", settings.initial_euler, "ROLL,PITCH,YAW")
        return from_euler(np.radians(degrees))
    if settings.initial is None or settings.starts_level:
        return None
    return np.array(parse_initial(settings.initial))


def _estimator(settings: TrackSettings, report: Report) -> Stage[Samples, Track]:
    start = _given_start(settings)
    if settings.fuse:
        from imuq.integrators.fusion import Fusion

        return Fusion(settings, report, start)
    integrator = (
        Chain(LevellingSpan(), _LevelledIntegrator(settings, report))
        if settings.starts_level
        else _integrator(settings, IDENTITY if start is None else start)
    )
    return Chain(BiasWatch(report), integrator) if settings.bias is None else integrator


def _integrator(settings: TrackSettings, start: Floats) -> Stage[Samples, Track]:
    return GyroIntegrator(start, settings.rate_frame, settings.method)


class _LevelledIntegrator(Stage[Samples, Track]):
    """Integrates from the pose that gravity shows in the first block."""

    def __init__(self, settings: TrackSettings, report: Report) -> None:
        self._settings, self._report = settings, report
        self._integrator: Stage[Samples, Track] | None = None

    def push(self, block: Samples) -> Track | None:
        if self._integrator is None:
            (turned,) = GyroIntegrator().run([block])
            start = level_pose(block, turned.q, self._settings.world, self._report)
            self._integrator = _integrator(self._settings, start)
        return self._integrator.push(block)

    def flush(self) -> Track | None:
        return self._integrator.flush() if self._integrator else None


class _Each(Stage[Samples, Samples]):
    """A function of a block, as a stage."""

    def __init__(self, function: Callable[[Samples], Samples]) -> None:
        self._function = function

    def push(self, block: Samples) -> Samples:
        return self._function(block)
