"""Checks that change nothing: is the rate high enough, and does gravity agree with the gyro?"""

import math

import numpy as np

from imuq.blocks import Floats, Mark, Stage, steps_to
from imuq.conditioning.axes import compose
from imuq.conditioning.clock import LONG
from imuq.readers.meaning.gravity import Agreement, compare_with_gravity
from imuq.report import Report
from imuq.rotation.algebra import length
from imuq.samples import Samples
from imuq.settings.reading import ReadSettings

LARGE_STEP = math.radians(45)
"""Turning this far between samples, the default rule loses 2° and the motion is undersampled."""
CHECKED_ROWS = 1 << 17
"""The checks that need other sensors than the gyro look at so many of a log's first rows."""
SCALE_TOLERANCE = 1.5
"""Accelerations bias the fit by tens of percent; a wrong range or unit is 2 times or more."""


class Steps(Stage[Samples, Samples]):
    """Watches the size of each step, and states the count, duration and rate."""

    def __init__(self, usual_step: float, report: Report) -> None:
        self._usual_step, self._report = usual_step, report
        self._first: float | None = None
        self._last = self._integrated = 0.0
        self._count = self._steps = self._dropouts = 0

    def push(self, block: Samples) -> Samples:
        if self._first is None:
            self._first = self._last = float(block.t[0])
            self._steps = -1
        dt = steps_to(block.t, self._last)
        gaps = block.marked(Mark.GAP)
        dt[gaps] = 0.0
        self._last = float(block.t[-1])
        self._count += len(block)
        self._steps += len(block) - int(np.count_nonzero(gaps))
        self._integrated += float(dt.sum())
        self._dropouts += int(np.count_nonzero(dt > 1.5 * LONG * self._usual_step))
        if dt.min() < 0:
            backwards = np.flatnonzero(dt < 0)
            self._report.warn(
                "restarts",
                f"the clock goes back at {block.place(backwards[0])}, and was taken as written",
                "--timing auto repairs it.",
                len(backwards),
            )
        fastest = max(block.gyro.max(), -block.gyro.min())
        if fastest * math.sqrt(3) * dt.max() > LARGE_STEP:
            self._check_turns(block, length(block.gyro)[:, 0] * dt)
        return block

    def _check_turns(self, block: Samples, turns: Floats) -> None:
        if len(large := np.flatnonzero(turns > LARGE_STEP)):
            self._report.warn(
                "large steps",
                f"the body turns {math.degrees(turns[large[0]]):.0f}° "
                f"in one step at {block.place(large[0])}",
                "Check --gyro-unit and --time-unit; if they are right, sample faster.",
                len(large),
            )

    def flush(self) -> None:
        if self._first is None:
            return
        text = f"{self._count:,} over {self._last - self._first:.3f} s"
        if self._integrated > 0:
            text += f", {self._steps / self._integrated:.5g} Hz"
        self._report.state("samples", text)
        if self._dropouts:
            self._report.state("dropouts", f"{self._dropouts:,}, integrated across")


class GravityCheck(Stage[Samples, Samples]):
    """Compares the gyro with how gravity moves over the first rows."""

    def __init__(self, settings: ReadSettings, report: Report, rows: int = CHECKED_ROWS) -> None:
        self.agreement: Agreement | None = None
        self._settings, self._report, self._missing = settings, report, rows
        self._blocks: list[Samples] = []

    def push(self, block: Samples) -> Samples:
        if self._missing and block.accel is not None:
            self._blocks.append(block.take(slice(self._missing)))
            self._missing -= len(self._blocks[-1])
            if not self._missing:
                self.flush()
        return block

    def flush(self) -> None:
        if not self._blocks:
            return
        samples, self._blocks = Samples.join(self._blocks), []
        assert samples.accel is not None
        self.agreement = found = compare_with_gravity(samples.t, samples.gyro, samples.accel)
        if found and found.axes != "x,y,z":
            self._report.warn(
                "axes",
                "the gyro's axes or signs disagree with how gravity moves",
                self._axes_remedy(found.axes),
            )
        if found and not 1 / SCALE_TOLERANCE < found.scale < SCALE_TOLERANCE:
            ratio = max(found.scale, 1 / found.scale)
            self._report.warn(
                "gyro scale",
                f"the gyro turns {ratio:.3g} times {'less' if found.scale > 1 else 'more'} "
                "than gravity does",
                self._scale_remedy(found.scale),
            )

    def _axes_remedy(self, correction: str) -> str:
        settings = self._settings
        accel = settings.accel_axes or settings.axes or "x,y,z"
        remedy = f"It agrees with --axes {compose(settings.axes, correction)} --accel-axes {accel}"
        if correction == "-x,-y,-z":
            mirrored = compose(settings.axes, "-x,y,z")
            return f"{remedy}, or, if the whole board is left-handed, with {mirrored} as --axes."
        return f"{remedy} (the second leaves the accelerometer as it is)."

    def _scale_remedy(self, scale: float) -> str:
        settings = self._settings
        for unit, ratio in ("deg/s", math.pi / 180), ("rad/s", 180 / math.pi):
            if 0.6 < scale / ratio < 1.6:
                return f"It agrees with --gyro-unit {unit}."
        if settings.gyro_range:
            fitting = settings.gyro_range * 2.0 ** round(math.log2(scale))
            return f"It agrees with --gyro-range {fitting:g}, unless the sample rate is wrong."
        factor = (settings.gyro_scale or 1.0) * scale
        return f"Check --rate and --time-unit; if they are right, try --gyro-scale {factor:.3g}."
