"""What the checks measured, apart from their findings."""

from dataclasses import dataclass, field
from typing import Any

from imuq.consistency.windows import Windows
from imuq.stream import Floats

GYRO_CHECK, BIAS_CHECK = "gyro against gravity", "bias"  # These names are keys in `--json`.
ACCEL_CHECK, MAG_CHECK = "accelerometer's size", "magnetometer against gyro"
NEEDS_REST = "let the sensor rest for 3 s"
NEEDED_MOTION = {
    GYRO_CHECK: "record a few slow tilts about each axis",
    BIAS_CHECK: NEEDS_REST,
    ACCEL_CHECK: NEEDS_REST,
    MAG_CHECK: "turn the sensor about each axis",
}


@dataclass
class CheckResults:
    """Figures for `imuq inspect` and for the later checks. Each is None until it is measured."""

    # The checks that could not be made, each with the reason or what to record.
    unchecked: dict[str, str] = field(default_factory=lambda: dict(NEEDED_MOTION))
    gravity: dict[str, Any] | None = None  # How the gyro agrees with gravity, as `--json` gives it.
    rests: Windows | None = None  # Still windows in which the accelerometer gives the vertical.
    bias: Floats | None = None  # rad/s: the rate at rest, if the gyro has no other fault.
    bias_uncertainty: float = 0.0  # rad/s. A smaller bias may be noise.
    tilt_error_deg: float | None = None  # The track's largest error against gravity at those rests.
