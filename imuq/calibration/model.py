"""A calibration of each sensor, and the JSON file that holds them (docs/calibration.md)."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from imuq.errors import ImuqError, printable
from imuq.report import Report
from imuq.samples import SENSORS, Samples, axes_matrix
from imuq.stream import Floats, Map, Observer, Stage, Tap

FORMAT = "imuq calibration"
# Version 1 has only the gyro. Its readers ignore other entries, so they must not be given any.
VERSION = 2
KEYS = {
    "gyro": ("gyro_bias_rad_s", "gyro_matrix"),
    "accel": ("accel_offset_m_s2", "accel_matrix"),
    "mag": ("mag_offset", "mag_matrix"),
}
STRENGTH_KEY = "mag_strength"
NOISE_KEYS = {
    "density": "gyro_noise_density_rad_s_sqrt_hz",
    "instability": "gyro_bias_instability_rad_s",
    "walk": "gyro_random_walk_rad_s_sqrt_s",
}
REMARK_KEYS = ("format", "version", "source", "sample_rate_hz", *NOISE_KEYS.values())
NAMES = {"gyro": "gyro", "accel": "accelerometer", "mag": "magnetometer"}
LARGEST_ENTRY = {"gyro": 1e3, "accel": 1e3, "mag": 1e12}
MAX_FILE_BYTES = 1 << 20
MIN_ACCEL_GAIN, MAX_ACCEL_GAIN = 0.5, 2  # Beyond these, a matrix would be a change of unit.
REMAKE = "Make one with `imuq calibrate LOG`."
REQUIRED_KEYS = f'A typed one needs "format": "{FORMAT}" and "version": {VERSION}.'


@dataclass(frozen=True, eq=False)
class Correction:
    """One sensor's linear correction: true value = matrix (reading − offset)."""

    offset: Floats  # (3,), in the readings' unit.
    matrix: Floats  # (3, 3), with no unit.

    def apply(self, readings: Floats) -> Floats:
        """The true values of (n, 3) readings."""
        with np.errstate(invalid="ignore", over="ignore"):  # No warning for an inf reading.
            return (readings - self.offset) @ self.matrix.T

    def remapped(self, axes: Floats) -> Self:
        """The same correction in other axes: for `axes` @ reading, with `axes` orthogonal."""
        return replace(self, offset=axes @ self.offset, matrix=axes @ self.matrix @ axes.T)

    @property
    def gain(self) -> float:
        """The geometric mean of the matrix's three gains: the cube root of |determinant|."""
        return math.cbrt(abs(np.linalg.det(self.matrix)))


@dataclass(frozen=True, eq=False)
class Calibration:
    """A correction for some of SENSORS, in rad/s, m/s² and the magnetometer's own unit."""

    corrections: dict[str, Correction]  # By sensor: "gyro", "accel" or "mag".
    strength: float | None = None  # Of the field, in the unit of the magnetometer's offset.

    def apply(self, block: Samples) -> Samples:
        """The block with each sensor corrected, if it has both readings and a correction."""
        corrected: dict[str, Any] = {
            sensor: correction.apply(readings)
            for sensor, correction in self.corrections.items()
            if (readings := getattr(block, sensor)) is not None
        }
        return replace(block, **corrected)

    def remapped(self, axes: Sequence[str], back: bool = False) -> Self:
        """The calibration converted from the sensors' own axes to the body's, or the reverse if
        `back`. `axes` has one axis map, such as "y,x,-z", for each of SENSORS."""
        maps = dict(zip(SENSORS, map(axes_matrix, axes), strict=True))
        corrections = {
            sensor: correction.remapped(maps[sensor].T if back else maps[sensor])
            for sensor, correction in self.corrections.items()
        }
        return replace(self, corrections=corrections)

    def with_bias(self, bias: Floats) -> Self:
        """A copy whose gyro offset is `bias`, in rad/s. The gyro's matrix, if any, is kept."""
        matrix = self.corrections["gyro"].matrix if "gyro" in self.corrections else np.eye(3)
        return replace(self, corrections=self.corrections | {"gyro": Correction(bias, matrix)})

    def document(self) -> dict[str, Any]:
        """The calibration as a dict for JSON, in the oldest file version that can hold it."""
        version = 1 if set(self.corrections) == {"gyro"} else VERSION
        document: dict[str, Any] = {"format": FORMAT, "version": version}
        for sensor, correction in self.corrections.items():
            values = correction.offset.tolist(), correction.matrix.tolist()
            document |= zip(KEYS[sensor], values, strict=True)
        return document | ({STRENGTH_KEY: self.strength} if self.strength else {})

    @classmethod
    def load(cls, path: str | Path, report: Report) -> Self:
        """Read a file of any version up to VERSION. Raises ImuqError if it is invalid or empty;
        warns of unknown entries, and of a version 1 file that has more than the gyro."""
        document = _read(path)
        corrections = {
            sensor: _correction(path, document, sensor)
            for sensor in SENSORS
            if document.keys() & KEYS[sensor]
        }
        valid_keys = [*(key for pair in KEYS.values() for key in pair), STRENGTH_KEY]
        remedy = f"The entries are {', '.join(valid_keys)}."
        if not corrections:
            raise ImuqError(f"{path} corrects no sensor", remedy)
        if document["version"] == 1 and set(corrections) != {"gyro"}:
            problem = f"{path} is of version 1, so imuq 0.1.0 would correct only the gyro"
            report.warn("calibration version", problem, f'Set its "version" to {VERSION}.')
        unknown = [key for key in document if key not in (*valid_keys, *REMARK_KEYS)]
        if unknown and document["version"] > 1:
            problem = f"{path}: the entry {printable(unknown[0], 40)} is unknown, and was ignored"
            report.warn("calibration entry", problem, remedy, len(unknown))
        return cls(corrections, _strength(path, document) if "mag" in corrections else None)


def calibration_stages(
    path: str | Path, axes: Sequence[str], bias: Floats | None, check_field: bool, report: Report
) -> list[Stage[Samples, Samples]]:
    """Load and report a calibration; return the stages that apply it to samples remapped by `axes`.
    A `bias` replaces the file's. If it has a field strength, `check_field` adds a StrengthCheck."""
    calibration = Calibration.load(path, report).remapped(axes)
    sensors = ", ".join(NAMES[sensor] for sensor in calibration.corrections)
    report.state("calibration", f"{path} ({sensors})")
    applying = Map((calibration if bias is None else calibration.with_bias(bias)).apply)
    if not (check_field and calibration.strength):
        return [applying]
    check = StrengthCheck(calibration.corrections["mag"], calibration.strength, path, report)
    return [Tap(check), applying]


class StrengthCheck(Observer[Samples]):
    """Warns if the first magnetometer readings, once corrected, are far from the calibration's
    field `strength`, as when the log is in another unit. `path` names the file in the warning."""

    READINGS = 200
    TOLERANCE = 2.5  # A factor. The Earth's field varies this much; units differ by 10 or more.

    def __init__(
        self, correction: Correction, strength: float, path: str | Path, report: Report
    ) -> None:
        self._correction, self._strength = correction, strength
        self._path, self._report = path, report
        self._readings = np.empty((0, 3))  # The first finite raw readings, up to READINGS.

    def observe(self, block: Samples) -> None:
        """Collect finite magnetometer readings, and run the check once there are READINGS."""
        if block.mag is not None and (needed := self.READINGS - len(self._readings)):
            finite = block.mag[np.isfinite(block.mag).all(axis=1)]
            self._readings = np.concatenate([self._readings, finite[:needed]])
            if len(finite) >= needed:
                self._compare_strength()

    def conclude(self) -> None:
        """Run the check now if the stream ended with some readings, but fewer than READINGS."""
        if 0 < len(self._readings) < self.READINGS:
            self._compare_strength()

    def _compare_strength(self) -> None:
        """Warn if the median corrected or raw norm is far from the calibration's strength."""
        raw, corrected = (
            float(np.median([math.hypot(*row) for row in values]))
            for values in (self._readings, self._correction.apply(self._readings))
        )
        corrected /= self._correction.gain
        # Readings in too large a unit are near zero, so the corrected norm is the offset's, which
        # may match the strength by chance. Hence the second test, of the raw norm.
        if not 1 / self.TOLERANCE < corrected / self._strength < self.TOLERANCE:
            found = f"with it the field's strength is {corrected:.3g}"
        elif raw < self._strength / self.TOLERANCE / 2:
            found = f"the readings have a norm of only {raw:.3g}"
        else:
            return
        self._report.warn(
            "calibration unit",
            f"{self._path} does not fit this magnetometer: {found}, "
            f"and {STRENGTH_KEY} is {self._strength:.3g}",
            f"Give mag_offset and {STRENGTH_KEY} in the log's unit (1 gauss is 100 µT), "
            "and a log of raw readings; or calibrate again.",
        )


def _read(path: str | Path) -> dict[str, Any]:
    """A calibration file's JSON. Raises if it is unreadable, or of another format or version."""
    try:
        with Path(path).open("rb") as stream:
            document = json.loads(stream.read(MAX_FILE_BYTES))
    except OSError as error:
        raise ImuqError(f"Cannot read the calibration {path}: {error.strerror}", REMAKE) from None
    except json.JSONDecodeError as error:
        problem = f"{path} is not a calibration file: line {error.lineno} is not valid JSON"
        remedy = f"Look there for a stray or missing comma, or a comment. {REMAKE}"
        raise ImuqError(problem, remedy) from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ImuqError(f"{path} is not a calibration file", f"{REMAKE} {REQUIRED_KEYS}")
    if not isinstance(version := document.get("version"), int | float):
        raise ImuqError(f"{path} has no number for its version", REQUIRED_KEYS)
    if version not in range(1, VERSION + 1):
        raise ImuqError(
            f"{path} is a calibration of version {version}, and this imuq reads up to {VERSION}",
            "Update imuq, or make the file again.",
        )
    return document


def _correction(path: str | Path, document: dict[str, Any], sensor: str) -> Correction:
    """A sensor's validated Correction. A missing offset is zero, a missing matrix the identity."""
    offset_key, matrix_key = KEYS[sensor]
    correction = Correction(
        _numbers(path, document, offset_key, np.zeros(3), LARGEST_ENTRY[sensor]),
        _numbers(path, document, matrix_key, np.eye(3), LARGEST_ENTRY[sensor]),
    )
    if np.linalg.matrix_rank(correction.matrix) < 3 or not correction.gain:
        raise ImuqError(f"{path}: {matrix_key} is singular, so it would lose an axis", REMAKE)
    if sensor == "accel" and not MIN_ACCEL_GAIN < correction.gain < MAX_ACCEL_GAIN:
        problem = f"{path}: {matrix_key} scales by {correction.gain:.3g}, as if to change the unit"
        remedy = "It acts on readings that are in m/s² already, so divide that factor out."
        raise ImuqError(problem, remedy)
    return correction


def _numbers(
    path: str | Path, document: dict[str, Any], key: str, default: Floats, largest: float
) -> Floats:
    """The array under `key`, or `default`. Raises if its shape differs or it exceeds ±`largest`."""
    try:
        values = np.array(document.get(key, default), np.float64)
    except (TypeError, ValueError, OverflowError):
        values = np.empty(0)
    if values.shape != default.shape or not (np.abs(values) <= largest).all():
        size = " × ".join(map(str, default.shape))
        problem = f"{path}: {key} must hold {size} finite numbers, none beyond ±{largest:g}"
        remedy = f"Write it like {default.astype(int).tolist()}, or remake the file."
        raise ImuqError(problem, remedy)
    return values


def _strength(path: str | Path, document: dict[str, Any]) -> float | None:
    """The file's field strength; None if it has neither that nor a magnetometer offset.
    Raises if it is invalid, or absent beside an offset, whose unit could then not be checked."""
    if not document.keys() & {STRENGTH_KEY, KEYS["mag"][0]}:
        return None
    strength = document.get(STRENGTH_KEY)
    if not (isinstance(strength, int | float) and 0 < strength <= LARGEST_ENTRY["mag"]):
        raise ImuqError(
            f"{path}: {STRENGTH_KEY} must be the field's strength in the unit of mag_offset, "
            "so that the log's unit can be checked",
            "A rough figure will do: 50 for µT, 0.5 for gauss, 500 for milligauss.",
        )
    return float(strength)
