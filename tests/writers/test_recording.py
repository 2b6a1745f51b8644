"""The recording of a live run reads back as the samples that were written."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import imuq
from imuq.samples import Samples
from imuq.writers import recording
from tests.tables import lines, save, wobble


def recorded(samples, path):
    return imuq.read_log(save(path, recording.header(samples) + recording.rows(samples)))


@pytest.mark.parametrize("origin", [0, 1_700_000_000])
def test_readings_and_times_lose_no_digit(tmp_path, origin):
    t, gyro = np.arange(20) / 100 + 1e-9, np.random.default_rng(0).normal(0, 0.01, (20, 3))
    mag = np.where(np.arange(20)[:, None] % 4, np.nan, [20 / 3, 0, -40])
    again = recorded(Samples(t, origin, gyro=gyro, mag=mag), tmp_path / "recording.csv")
    assert_allclose(again.t + (again.origin - origin), t, rtol=0, atol=1e-12)
    assert_array_equal(np.c_[again.gyro, again.mag], np.c_[gyro, mag])
    assert again.accel is None


@pytest.mark.parametrize(
    ("options", "stated"),
    [({}, False), ({"gyro_unit": "deg/s"}, True), ({"axes": "y,-x,z"}, True)],
)
def test_the_unit_and_axes_are_kept_if_they_were_changed(tmp_path, options, stated):
    log = save(tmp_path / "log.csv", lines(*wobble(20), header="time (s),gx,gy,gz"))
    samples = imuq.read_log(log, **{"gyro_unit": "rad/s"} | options)
    again = recorded(samples, tmp_path / "recording.csv")
    assert (b"imuq source" in recording.header(samples)) == stated
    assert again.source == samples.source
    assert_array_equal(again.gyro, samples.gyro)
