"""What known loggers leave unsaid. A logger whose header states its units needs no entry."""

import math
import re
from dataclasses import dataclass

from imuq.readers.meaning.units import DEG_S, M_S2, RAD_S, G, Unit
from imuq.readers.numerals import parse_number
from imuq.readers.sheet import Heading


@dataclass(frozen=True)
class Logger:
    """How to recognise a logger, and what then follows. Patterns ignore case."""

    name: str
    header: str = ""
    """A pattern in the names, joined by commas."""
    preamble: str = ""
    """A pattern in the lines above the header."""
    gyro_unit: Unit | None = None
    accel_unit: Unit | None = None
    accel_sign: int = 1
    """−1 where the accelerometer points down at rest."""
    ticks: tuple[float, ...] = ()
    """The seconds that a unit of its clock may stand for."""
    scale_keys: tuple[str, str, str] | None = None
    """The preamble's keys for the factors of time, gyro and accelerometer."""


LOGGERS = (
    Logger(
        "Xsens DOT",
        header=r"\bGyr_X\b",
        preamble=r"^DeviceTag|\b(Xsens|Movella) DOT",
        gyro_unit=DEG_S,
        accel_unit=M_S2,
        ticks=(1e-6,),
    ),
    Logger("Xsens MT", r"\bGyr_X\b", r"^//", RAD_S, M_S2, ticks=(1e-4,)),
    Logger("Xsens", r"\bSampleTimeFine\b", ticks=(1e-6, 1e-4)),
    Logger(
        "Gyroflow",
        preamble=r"^(GYROFLOW|CAMERA) IMU LOG",
        gyro_unit=RAD_S,
        accel_unit=G,
        scale_keys=("tscale", "gscale", "ascale"),
    ),
    Logger("PX4", r"\bgyro_rad\[0\]", gyro_unit=RAD_S, accel_unit=M_S2, ticks=(1e-6,)),
    Logger("ArduPilot", r"\bTimeUS\b.*\bGyrX\b", gyro_unit=RAD_S, accel_unit=M_S2),
    Logger("Betaflight", r"\bgyroADC\[0\]", gyro_unit=DEG_S, ticks=(1e-6,)),
    Logger("ROS", r"angular_velocity[./]x\b", gyro_unit=RAD_S),
    Logger("Sensor Logger", r"^time,seconds_elapsed,", gyro_unit=RAD_S, ticks=(1e-9,)),
    Logger("Physics Toolbox", r"\bgFx\b.*\bwx\b", gyro_unit=RAD_S, accel_unit=G),
    Logger("iOS SensorLog", r"\baccelerometerAccelerationX\b", gyro_unit=RAD_S, accel_sign=-1),
    Logger("iOS Core Motion", r"rotationRate\W?x", gyro_unit=RAD_S, accel_sign=-1),
)
UNKNOWN = Logger("")


def identify(heading: Heading) -> Logger:
    """The first logger that fits."""
    header, preamble = ",".join(heading.names), "\n".join(heading.preamble).replace('"', "")
    for logger in LOGGERS:
        if re.search(logger.header, header, re.I) and re.search(
            logger.preamble, preamble, re.I | re.M
        ):
            return logger
    return UNKNOWN


def stated_scale(heading: Heading, quantity: str) -> float | None:
    """The factor for `time`, `gyro` or `accel` that the logger's preamble gives."""
    if keys := identify(heading).scale_keys:
        key = keys[("time", "gyro", "accel").index(quantity)]
        for line in heading.preamble:
            if found := re.match(rf"\W*{key}[\s:=,;\"]+([-+\d.,e]*\d)", line, re.I):
                scale = parse_number(found[1].replace(",", "."))
                return scale if 0 < abs(scale) < math.inf else None
    return None
