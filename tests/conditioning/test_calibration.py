"""The calibration file."""

import numpy as np
import pytest

from imuq.conditioning.calibration import Calibration
from imuq.errors import ImuqError
from imuq.samples import Samples

# Users keep such files. Never edit this one: every later imuq must open it.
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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens_for_ever(tmp_path, encoding):
    (path := tmp_path / "old.json").write_text(VERSION_1, encoding=encoding)
    samples = Samples(np.zeros(1), gyro=np.array([[1.01, 1.98, 3.03]]))
    assert Calibration.load(path).apply(samples).gyro[0] == pytest.approx([0.99, 2.02, 2.91])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"version": 1', '"version": 2', "version 2.*Update imuq"),
        ("imuq calibration", "other", "not a calibration file"),
        (VERSION_1, "[]", "not a calibration file"),
        (VERSION_1, "\xff\xfe\xfd", "not a calibration file"),
        ("0.03],", "0.03]", "line 5"),
        ("0.01, -0.02", "0.01", "gyro_bias_rad_s must hold 3 "),
        ("0.01,", "NaN,", "gyro_bias_rad_s must hold 3 "),
        ("0.97]", '"x"]', "gyro_matrix must hold 3 × 3"),
        ("0.97]", "0]", "singular"),
    ],
    ids=lambda text: text[:12],
)
def test_a_damaged_file_is_named_with_its_fault(tmp_path, old, new, words):
    (path := tmp_path / "bad.json").write_text(VERSION_1.replace(old, new), encoding="latin-1")
    with pytest.raises(ImuqError, match=f"bad.json.*{words}"):
        Calibration.load(path)


def test_a_missing_file(tmp_path):
    with pytest.raises(ImuqError, match="Cannot read the calibration"):
        Calibration.load(tmp_path / "none.json")
