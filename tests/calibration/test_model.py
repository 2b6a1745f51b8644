"""The calibration file."""

import json
from dataclasses import replace

import numpy as np
import pytest

from imuq.calibration.model import Calibration, calibration_stages
from imuq.errors import ImuqError
from imuq.report import Report
from imuq.samples import Samples, Source
from imuq.stream import Chain
from tests.calibration.logs import G, integrated_rates, piecewise, run

# Users keep such files. Never edit these: every later imuq must open them.
VERSION_1 = """{
  "format": "imuq calibration",
  "version": 1,
  "gyro_bias_rad_s": [0.01, -0.02, 0.03],
  "gyro_matrix": [
    [0.98, 0.005, 0.0],
    [0.0, 1.01, 0.0],
    [0.0, 0.0, 0.97]
  ],
  "source": "poses.csv",
  "sample_rate_hz": 100.0,
  "gyro_noise_density_rad_s_sqrt_hz": [0.00017, 0.00019, 0.00015],
  "gyro_bias_instability_rad_s": [null, null, null],
  "gyro_random_walk_rad_s_sqrt_s": [null, null, null]
}
"""
VERSION_2 = """{
  "format": "imuq calibration",
  "version": 2,
  "accel_offset_m_s2": [0.5, -0.3, 2.0],
  "accel_matrix": [[0.98, 0.01, 0], [0.01, 1, 0], [0, 0, 1]],
  "mag_offset": [20, -35, 10],
  "mag_matrix": [[1.1, 0, 0.1], [0, 0.9, 0], [0, 0, 1]],
  "mag_strength": 48
}
"""


def typed(tmp_path, **entries):
    """The path of a hand-written calibration file with these entries."""
    path = tmp_path / "typed.json"
    path.write_text(json.dumps({"format": "imuq calibration", "version": 2} | entries))
    return path


def applied(tmp_path, entries, mag, bias=None, check_field=True):
    """Samples with these readings after a file with these entries, and the warnings' kinds."""
    path, report = typed(tmp_path, **entries), Report()
    samples = Samples(np.arange(300.0), gyro=np.ones((300, 3)), mag=np.tile(mag, (300, 1)))
    stages = Chain(*calibration_stages(path, Source().axes, bias, check_field, report))
    return Samples.join(list(stages.run(samples.split(70)))), list(report.warnings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_stored_file_of_version_1_is_read_and_applied(tmp_path, encoding):
    (path := tmp_path / "old.json").write_text(VERSION_1, encoding=encoding)
    samples = Samples(np.zeros(1), gyro=np.array([[1.01, 1.98, 3.03]]))
    calibration = Calibration.load(path, report := Report())
    assert calibration.apply(samples).gyro[0] == pytest.approx([0.99, 2.02, 2.91])
    assert not report.warnings


def test_a_stored_file_of_version_2_is_read_and_applied(tmp_path):
    (path := tmp_path / "old.json").write_text(VERSION_2)
    gyro, accel, mag = np.array([[[1, 2, 3]], [[1.5, 1.7, 12]], [[30, -15, -30]]])
    samples = Samples(np.zeros(1), gyro=gyro, accel=accel, mag=mag)
    samples = Calibration.load(path, Report()).apply(samples)
    assert samples.gyro[0] == pytest.approx([1, 2, 3])
    assert samples.accel[0] == pytest.approx([1.0, 2.01, 10])
    assert samples.mag[0] == pytest.approx([7, 18, -40])


def test_offsets_without_matrices_are_applied_together_with_a_given_bias(tmp_path):
    entries = {"mag_offset": [20, -35, 10], "mag_strength": 50, "accel_offset_m_s2": [0, 0, 1]}
    samples, warnings = applied(tmp_path, entries, [20, -15, -34], np.array([1, 0, 0]))
    assert samples.mag[-1] == pytest.approx([0, 20, -44])
    assert samples.gyro[-1] == pytest.approx([0, 1, 1])
    assert samples.accel is None and not warnings


@pytest.mark.parametrize("offset", [[20, -35, 10], [3, 1, -2], [60, -55, 400]])
@pytest.mark.parametrize("unit", [0.01, 0.1, 1, 10, 1000])
def test_a_log_in_another_unit_gets_a_warning(tmp_path, offset, unit):
    to_unit_sphere = (np.eye(3) / 48).tolist()
    entries = {"mag_offset": offset, "mag_matrix": to_unit_sphere, "mag_strength": 50}
    mag = np.add(offset, [0, 20, -44]) * unit
    assert applied(tmp_path, entries, mag)[1] == ["calibration unit"] * (unit != 1)
    assert not applied(tmp_path, entries, mag, check_field=False)[1]


def field_warnings(tmp_path, readings, offset):
    """The warnings for a stationary sensor, under a calibration for a field of 50."""
    samples = piecewise((len(readings) / 100, 0))
    samples = replace(samples, accel=np.tile([0, 0, G], (len(samples), 1)), mag=readings)
    path = typed(tmp_path, mag_offset=offset, mag_strength=50)
    return run(samples, calibration=path, fuse="9d", method="euler").warnings


@pytest.mark.parametrize(
    ("strength", "warned"), [(18, True), (22, False), (120, False), (130, True)]
)
def test_a_corrected_field_that_is_off_by_a_factor_over_two_and_a_half_gets_a_warning(
    tmp_path, strength, warned
):
    readings = np.tile([20, 0.6 * strength, -0.8 * strength], (30, 1))
    warnings = field_warnings(tmp_path, readings, [20, 0, 0])
    assert ("does not fit" in warnings) == warned
    assert (f"strength is {strength}, and mag_strength is 50" in warnings) == warned


@pytest.mark.parametrize(("norm", "warned"), [(8, True), (12, False)])
def test_readings_near_zero_get_a_warning_though_the_offset_has_the_fields_strength(
    tmp_path, norm, warned
):
    warnings = field_warnings(tmp_path, np.tile([norm, 0.0, 0], (30, 1)), [0, -30, 40])
    assert (f"have a norm of only {norm}," in warnings) == warned


def test_only_the_first_200_readings_of_the_field_are_checked(tmp_path):
    readings = np.repeat([[np.nan] * 3, [0, 30, -40], [0, 300, -400]], [250, 200, 250], axis=0)
    assert "does not fit" not in field_warnings(tmp_path, readings, [0, 0, 0])
    assert "does not fit" in field_warnings(tmp_path, readings[::-1], [0, 0, 0])


def test_a_file_is_applied_in_the_sensors_axes_whatever_the_axis_map(tmp_path):
    """In the sensor's axes, the true rate is (9 + 0.1 × 18, 2 × 18, 27) °/s."""
    matrix, bias = [[1, 0.1, 0], [0, 2, 0], [0, 0, 1]], np.radians([1, 2, 3]).tolist()
    path = typed(tmp_path, gyro_matrix=matrix, gyro_bias_rad_s=bias, accel_offset_m_s2=[0, 0, 1])
    outcome = run(piecewise((0.1, (10, 20, 30))), calibration=path, axes="y,-z,-x")
    assert integrated_rates(outcome.track)[-1] == pytest.approx([36, -27, -10.8])
    assert "typed.json (gyro, accelerometer)" in outcome.summary


@pytest.mark.parametrize(
    ("text", "version"), [(VERSION_1, 1), (VERSION_2, 2)], ids=["gyro", "others"]
)
def test_a_calibration_is_written_in_the_oldest_version_that_holds_it(tmp_path, text, version):
    (path := tmp_path / "old.json").write_text(text)
    document = Calibration.load(path, Report()).document()
    assert document["version"] == version
    assert document.items() <= json.loads(text).items()


def test_an_entry_that_would_be_ignored_gets_a_warning(tmp_path):
    gyro, accel = {"gyro_bias_rad_s": [0, 0, 0]}, {"accel_offset_m_s2": [0, 0, 1]}
    assert applied(tmp_path, gyro | {"mag_ofset": []}, [1, 2, 3])[1] == ["calibration entry"]
    assert applied(tmp_path, accel | {"version": 1}, [1, 2, 3])[1] == ["calibration version"]
    assert not applied(tmp_path, gyro | {"version": 1, "note": "mine"}, [1, 2, 3])[1]


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"version": "2"}, "no number for its version"),
        ({"hard_iron": [1, 2, 3]}, "corrects no sensor.*mag_offset"),
        ({"mag_offset": [1, 2, 3]}, "mag_strength must be.*gauss"),
        ({"mag_offset": [1, 2, 3], "mag_strength": "50 uT"}, "mag_strength must be"),
        ({"mag_matrix": [1, 0, 0, 0, 1, 0, 0, 0, 1]}, "mag_matrix must hold 3 × 3"),
        ({"accel_matrix": (9.81 * np.eye(3)).tolist()}, "scales by 9.81"),
        ({"accel_matrix": (np.eye(3) / 9.81).tolist()}, "scales by 0.102"),
    ],
)
def test_a_mistake_in_a_hand_written_file_is_named_in_the_error(tmp_path, entries, words):
    with pytest.raises(ImuqError, match=words):
        applied(tmp_path, entries, [1, 2, 3])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"version": 1', '"version": 3', "version 3.*Update imuq"),
        ("imuq calibration", "other", "not a calibration file"),
        (VERSION_1, "[]", "not a calibration file"),
        (VERSION_1, "\xff\xfe\xfd", "not a calibration file"),
        ("0.03],", "0.03]", "line 5"),
        ("0.01, -0.02", "0.01", "gyro_bias_rad_s must hold 3 "),
        ("0.01,", "NaN,", "gyro_bias_rad_s must hold 3 "),
        ("0.97]", '"x"]', "gyro_matrix must hold 3 × 3"),
        ("0.97]", "0]", "singular"),
        ("0.97]", "1e-20]", "singular"),
    ],
    ids=lambda text: text[:12],
)
def test_a_damaged_file_is_named_with_its_fault(tmp_path, old, new, words):
    (path := tmp_path / "bad.json").write_text(VERSION_1.replace(old, new), encoding="latin-1")
    with pytest.raises(ImuqError, match=f"bad.json.*{words}"):
        Calibration.load(path, Report())


def test_a_missing_file_is_an_error(tmp_path):
    with pytest.raises(ImuqError, match="Cannot read the calibration"):
        Calibration.load(tmp_path / "none.json", Report())
