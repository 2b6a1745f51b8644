"""The verdict on a log's spans, and the checks of the accelerometer and the magnetometer."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from imuq.consistency.gravity import AS_READ, POOR_FIT, Field, near
from imuq.consistency.statistics import MAX_BIAS, Evidence
from imuq.consistency.windows import Spans, sway
from imuq.readers.units import Scale, gravity_unit
from imuq.report import Finding, spoken
from imuq.rotation.algebra import length
from imuq.stream import Floats
from imuq.units import ACCEL_UNITS, GRAVITY

GRAVITY_TOLERANCE = 0.07
"""Of its size. An offset that large tilts the track by 4°."""
ACCEL_RANGES = GRAVITY * np.array([2, 4, 8, 16, 32])
HARD_IRON = 0.3
"""Of the field's strength."""

CHECKS = {
    "gyro against gravity": "record a few slow tilts about each axis",
    "bias": "let the sensor rest for 3 s",
    "accelerometer's size": "let the sensor rest for 3 s",
    "magnetometer against gyro": "turn the sensor about each axis",
}
"""Those that need something of the motion, and how to give it."""


@dataclass
class Verdict:
    """What was found."""

    faults: list[Finding] = field(default_factory=list)
    """Of the gyro, and so of any track."""
    of_sensor: list[tuple[str, Finding]] = field(default_factory=list)
    """Of the `accel` or the `mag`, which matter only to a track that uses it."""
    hints: list[Finding] = field(default_factory=list)
    unchecked: dict[str, str] = field(default_factory=lambda: dict(CHECKS))
    gravity: dict[str, Any] | None = None
    """How the gyro agrees with it, as `inspect --json` gives that."""
    rests: Spans | None = None
    """Those in which the accelerometer shows the vertical."""
    bias: Floats | None = None
    """What the gyro reads at rest, if nothing else is wrong with it."""
    bias_doubt: float = 0.0
    """A smaller one may be noise."""

    def fault(self, kind: str, message: str, remedy: str, *options: str) -> None:
        """Add one of the gyro."""
        self.faults.append(Finding(kind, message, remedy, options=options))

    def blame(self, sensor: str, kind: str, message: str, remedy: str, *options: str) -> None:
        """Add a fault of another sensor."""
        self.of_sensor.append((sensor, Finding(kind, message, remedy, options=options)))


def judge_magnetometer(evidence: Evidence, verdict: Verdict) -> Floats | None:
    """Its map to the gyro's axes, but for the sign; None if that cannot be told."""
    spans, unchecked = evidence.spans, verdict.unchecked
    if not np.isfinite(spans.mag).any():
        unchecked["magnetometer against gyro"] = "the log has no magnetometer"
        return None
    if evidence.rest_is_no_turn and evidence.rest_rate is not None:
        spans = spans.scaled(AS_READ, evidence.rest_rate)
    if not (compass := Field(spans)).turned:
        return None
    del unchecked["magnetometer against gyro"]
    if (frozen := compass.frozen) is not None:
        problem = f"the magnetometer is frozen while the sensor turns, at {spans.place(frozen)}"
        verdict.blame("mag", "frozen mag", problem, "Check its driver, or use --fuse 6d.")
        return None
    rival = compass.rival(of_gyro=False)
    if rival and rival.sure:
        compass = Field(replace(spans, mag=spans.mag @ rival.axes.T))
    elif rival or compass.strays:
        verdict.blame(
            "mag",
            "mag axes" if rival else "mag disturbed",
            "the magnetic field does not move as the gyro turns",
            "Its axes may be other ones, or a magnet near. Turn the sensor about each axis, "
            "away from iron, and run `imuq inspect`; or use --fuse 6d.",
        )
        return None
    if (share := compass.hard_iron) > HARD_IRON:
        verdict.blame(
            "mag",
            "mag offset",
            f"the magnetometer has an offset (hard iron) of {share:.2g} times the field",
            "--fuse 9d learns it as the sensor turns; `imuq calibrate` measures it for good.",
        )
    return rival.axes if rival else AS_READ if compass.misfit < POOR_FIT else None


def judge_accelerometer(evidence: Evidence, scale: Scale | None, verdict: Verdict) -> None:
    """Its unit, offset and range. One that shows no gravity is struck off as a witness."""
    spans, unchecked = evidence.spans, verdict.unchecked
    if not evidence.felt.any():
        for check in "gyro against gravity", "accelerometer's size":
            unchecked[check] = "the log has no accelerometer"
        return
    clips = _accel_clipping(spans, verdict)
    rests = evidence.rests & evidence.felt
    if evidence.turns_steadily and not evidence.rest_is_no_turn:
        rests = rests & (length(spans.rate)[:, 0] < MAX_BIAS)
    if not _shows_gravity(evidence, scale, verdict):
        del unchecked["accelerometer's size"]
    elif rests.any():
        del unchecked["accelerometer's size"]
        sizes = evidence.sizes / GRAVITY
        # An offset shows in some poses only, and a steady push may pass for a rest.
        size = max(np.percentile(sizes[rests], [20, 80]), key=lambda each: abs(each - 1))
        if abs(size - 1) > GRAVITY_TOLERANCE:
            _tell_offset(verdict, f"{size:.2f} g at rest")
        elif (true := rests & (np.abs(sizes - size) < GRAVITY_TOLERANCE / 3)).any():
            verdict.rests = spans.take(true)
    elif not clips:
        size = evidence.mean_gravity / GRAVITY
        if abs(size - 1) > 3 * GRAVITY_TOLERANCE:
            _tell_offset(verdict, f"{size:.2f} g on average")


def _shows_gravity(evidence: Evidence, scale: Scale | None, verdict: Verdict) -> bool:
    """Whether it has about the right size. If not, say why."""
    size = evidence.gravity / GRAVITY
    if scale and scale.unit in ACCEL_UNITS.values() and not near(size or 1, 1):
        unit = gravity_unit(evidence.gravity / scale.unit.size)
        if options := [f"--accel-unit={name}" for name in ACCEL_UNITS if ACCEL_UNITS[name] == unit]:
            problem = f"read as {scale}, the accelerometer gives gravity a size of {size:.3g} g"
            remedy = f"It agrees with {spoken(options)}."
            verdict.blame("accel", "accel unit", problem, remedy, *options)
            return False
    if missing := size < 0.5 or not evidence.force_lasts:
        evidence.gravity, evidence.witness = 0.0, None
        verdict.unchecked["gyro against gravity"] = "the accelerometer shows no gravity"
        verdict.blame(
            "accel",
            "no gravity",
            "the accelerometer shows no gravity, as if that was taken out",
            "It cannot give the tilt. Name the total acceleration with --accel or "
            "--accel-from, or check --accel-unit and --accel-scale.",
        )
    return not missing


def _tell_offset(verdict: Verdict, reading: str) -> None:
    verdict.blame(
        "accel",
        "accel offset",
        f"the accelerometer reads {reading}, so it has an offset or a wrong scale",
        "That tilts the track. Measure it with `imuq calibrate`, and give --calibration.",
    )


def _accel_clipping(spans: Spans, verdict: Verdict) -> bool:
    level = spans.force_peak.max()
    clipped = np.flatnonzero(spans.force_peak > 0.995 * level)
    moving = sway(spans.accel[clipped]) > 0.02 * level
    if found := np.abs(level / ACCEL_RANGES - 1).min() < 0.04 and moving.sum() >= 2:
        verdict.blame(
            "accel",
            "accel clipping",
            f"the accelerometer clips at {level / GRAVITY:.2g} g, near {spans.place(clipped[0])}",
            "The tilt is less sure there. Record with a wider range.",
        )
    return bool(found)
