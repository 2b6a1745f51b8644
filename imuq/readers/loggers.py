"""Known loggers: how to recognise each from a table's header, and the units that it writes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from imuq.units import DEG_S, M_S2, RAD_S, G, Unit


@dataclass(frozen=True)
class Logger:
    """A logging app or device: regexes that recognise its tables, and the units that it writes."""

    name: str
    header: str = ""  # Searched for in the column names, joined by commas, ignoring case.
    preamble: str = ""  # Searched for in the lines above the header, ignoring case.
    gyro_unit: Unit | None = None
    accel_unit: Unit | None = None
    accel_sign: int = 1  # −1 where the accelerometer points down at rest.
    time_units: tuple[float, ...] = ()  # The seconds per count that its clock may have.
    scale_keys: tuple[str, str, str] | None = None  # Preamble keys: factors of time, gyro, accel.
    stream: str = ""  # Searched for in the name of the file, sheet or topic within a recording.
    z_down: bool = False  # Whether the body's axes are forward, right and down.


_DOT = r"^DeviceTag|\b(Xsens|Movella) DOT"
_GYROFLOW, _GYROFLOW_KEYS = r"^(GYROFLOW|CAMERA) IMU LOG", ("tscale", "gscale", "ascale")
_PX4 = r"\bgyro_rad\[0\]|^timestamp,timestamp_sample,"
_SENSOR_LOGGER = r"\btime,seconds_elapsed,|,seconds_elapsed,time\b"
_MATLAB_STREAMS = r"^(AngularVelocity|Acceleration)$"
LOGGERS = (
    Logger("Xsens DOT", r"\bGyr_X\b", _DOT, DEG_S, M_S2, time_units=(1e-6,)),
    Logger("Xsens MT", r"\bGyr_X\b", r"^//", RAD_S, M_S2, time_units=(1e-4,)),
    Logger("Xsens", r"\bSampleTimeFine\b", time_units=(1e-6, 1e-4)),
    Logger("Gyroflow", "", _GYROFLOW, RAD_S, G, scale_keys=_GYROFLOW_KEYS),
    Logger("PX4", _PX4, "", RAD_S, M_S2, time_units=(1e-6,), z_down=True),
    Logger("ArduPilot", r"\bTime[UM]S\b.*\b(Gyr|Acc)X\b", "", RAD_S, M_S2, z_down=True),
    Logger("Betaflight", r"\bgyroADC\[0\]", gyro_unit=DEG_S, time_units=(1e-6,)),
    Logger("ActiGraph", preamble=r"Created By ActiGraph", gyro_unit=DEG_S, accel_unit=G),
    Logger("ROS", r"angular_velocity[./]x\b", gyro_unit=RAD_S),
    Logger("Sensor Logger", _SENSOR_LOGGER, gyro_unit=RAD_S, time_units=(1e-9,)),
    Logger("Physics Toolbox", r"\bgFx\b.*\bwx\b", gyro_unit=RAD_S, accel_unit=G),
    Logger("iOS SensorLog", r"\b(accelerometer|motionUser)AccelerationX\b", "", RAD_S, G, -1),
    Logger("iOS Core Motion", r"^(?=.*user.?Acc).*rotation.?Rate[\W_]?x", "", RAD_S, accel_sign=-1),
    Logger("a phone", r"rotationRate\W?x", gyro_unit=RAD_S),
    Logger("Android", stream=r"^TYPE_", gyro_unit=RAD_S, accel_unit=M_S2),
    Logger("MATLAB Mobile", r"^X,Y,Z,time", "", RAD_S, M_S2, stream=_MATLAB_STREAMS),
)
UNKNOWN = Logger("")
AUTOPILOT = re.compile("PX4|ArduPilot|MAVLink|VectorNav")  # Formats with forward-right-down axes.


def identify(names: Sequence[str], preamble: Sequence[str], stream: str, format: str) -> Logger:
    """The first of LOGGERS whose patterns match the column names, the lines above them and the
    stream's name; else UNKNOWN. `z_down` is also set if the `format` is an autopilot's."""
    header, text = ",".join(names), "\n".join(preamble).replace('"', "")
    for logger in LOGGERS:
        matches = re.search(logger.preamble, text, re.I | re.M) and re.search(logger.stream, stream)
        if matches and re.search(logger.header, header, re.I):
            break
    else:
        logger = UNKNOWN
    return replace(logger, z_down=True) if AUTOPILOT.match(format) else logger
