"""Which way a phone's accelerometer points.

At rest Android's points up, in m/s², and Apple's points down, in g. Their gyros agree. phyphox
gives Android's sign and unit on both. Sensor Logger keeps Apple's sign unless "Standardise Units &
Frames" is on, and keeps g only for the uncalibrated accelerometer, the watch and the headphones.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from imuq.report import Report
from imuq.stream import Floats
from imuq.units import M_S2, G, Unit

# The streams of Sensor Logger whose sum is the specific force, the best first.
SENSOR_LOGGER_FORCES = (
    ("totalacceleration",),
    ("accelerometeruncalibrated",),
    ("accelerometer", "gravity"),
)
MAX_NORM_IN_G = 3  # With a larger typical norm, the unit is m/s².
ROUND_DECIMALS, MIN_PRECISE_VALUES = 4, 10  # Precision shows only in values with more decimals.


@dataclass(frozen=True)
class Platform:
    """A phone's accelerometer convention: its sign and unit, and the evidence for the sign."""

    accel_sign: int  # 1 or −1: the factor that makes the readings point up at rest.
    reason: str  # The evidence, for the summary.
    assumed: bool = False  # Whether the sign is only a guess.
    accel_unit: Unit | None = None  # For columns whose names state none.

    def add_to(self, report: Report) -> None:
        """Add a summary line to the report, and a hint if the sign is an assumption."""
        way = "down at rest, as Apple's do" if self.accel_sign < 0 else "up at rest"
        report.state("platform", f"the accelerometer points {way} ({self.reason})")
        if self.assumed:
            option = f"--accel-scale={-self.accel_sign}"
            message = "nothing names the phone's system, so its accelerometer was taken to point"
            remedy = f"If a fused track is upside down, give {option}."
            report.hint("platform", f"{message} {way}", remedy, [option])


def phone_unit(norm: float) -> Unit:
    """g or m/s², from the typical norm of a phone accelerometer's readings, gravity included."""
    return G if norm < MAX_NORM_IN_G else M_S2


def sensor_logger_platform(
    streams: Collection[str],
    norms: Collection[float],
    metadata: Mapping[str, str] | None = None,
    values: Floats | None = None,
) -> Platform:
    """The accelerometer's sign in a recording of the Sensor Logger app, from the first clue that
    applies. `streams` are the lower-case names of the streams that include gravity, `norms` their
    typical norms as written, `values` some of their readings, and `metadata` is Metadata.csv."""
    system = (metadata or {}).get("platform", "").lower()
    standardised = (metadata or {}).get("standardisation", "").lower() == "true"
    if any(phone_unit(norm) == G for norm in norms):
        return Platform(-1, "only iOS gives g")
    if system:
        down = system == "ios" and not standardised
        return Platform(-1 if down else 1, f"metadata: {system}{', standardised' * standardised}")
    if "totalacceleration" in streams:
        return Platform(1, "only Android has TotalAcceleration")
    if {"accelerometeruncalibrated", "wristmotion"} & set(streams):
        return Platform(1, "m/s² here means Android, or standardised")
    if values is not None and _single_precision(values):
        return Platform(1, "its numbers have single precision, as Android's do")
    return Platform(-1, "assumed, as Android would have TotalAcceleration too", assumed=True)


def _single_precision(values: Floats) -> bool:
    """Whether over MIN_PRECISE_VALUES values have more than ROUND_DECIMALS decimals, and all those
    are exactly float32, as on Android. iOS's values are multiplied by 9.80665, and so are not."""
    fractional = values[np.isfinite(values) & (values != np.round(values, ROUND_DECIMALS))]
    exact = np.allclose(fractional.astype(np.float32), fractional, 1e-12, 0)
    return len(fractional) > MIN_PRECISE_VALUES and exact
