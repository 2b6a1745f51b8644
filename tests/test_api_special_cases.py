"""The Python functions, given no rows, conflicting arguments or tracks that do not overlap."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import imuq
from imuq import ImuqError, ImuqWarning
from imuq.errors import UsageError
from tests.imu_logs import ramp, sensed, times
from tests.tables import HEADER, wobble
from tests.tracks import tumbling

T, GYRO = wobble()
FRAME = pd.DataFrame(np.c_[T, GYRO], columns=HEADER.split(","))


def test_dir_lists_the_public_names_and_no_others():
    assert dir(imuq) == sorted(imuq.__all__)


def test_separate_times_are_refused_beside_a_table():
    with pytest.raises(UsageError, match=r"t goes with an array of rates.*time="):
        imuq.integrate(FRAME, T)


def test_samples_with_no_rows_are_refused():
    with pytest.raises(UsageError, match="no samples"):
        imuq.integrate(imuq.Samples(T[:0], gyro=GYRO[:0]))


def test_an_empty_list_of_panels_is_refused(tmp_path):
    with pytest.raises(UsageError, match="--panels is empty"):
        imuq.plot(tumbling(1), tmp_path / "a.png", panels=[])


def test_a_sensor_that_sends_only_zeros_with_a_stopped_clock_gives_no_rotation():
    integrator, rates = imuq.Integrator(bias="auto"), np.zeros((10_000, 3))
    for _ in range(40):
        track = integrator.update(np.zeros(len(rates)), rates)
    with warnings.catch_warnings(action="ignore", category=ImuqWarning):
        integrator.finish()
    assert_allclose(track.q[-1], [1, 0, 0, 0])


def test_an_integrator_refuses_a_column_of_times_and_then_accepts_a_flat_array():
    integrator = imuq.Integrator()
    with pytest.raises(UsageError, match=r"t has shape \(200, 1\)"):
        integrator.update(T[:, None], GYRO)
    assert_allclose(integrator.update(T, GYRO).q, imuq.Integrator().update(T, GYRO).q)


def test_an_update_with_no_samples_gives_no_rows_and_changes_nothing():
    integrator = imuq.Integrator()
    integrator.update(T[:100], GYRO[:100])
    assert integrator.update(T[:0], GYRO[:0]).q.shape == (0, 4)
    expected = imuq.Integrator().update(T, GYRO).q[100:]
    assert_allclose(integrator.update(T[100:], GYRO[100:]).q, expected, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"fuse": "6d"}, {"initial": "level"}])
def test_an_integrator_that_got_no_samples_finishes_with_no_rows_and_no_warning(options):
    with warnings.catch_warnings(action="error"):
        assert len(imuq.Integrator(**options).finish()) == 0


def test_an_integrator_names_the_axis_of_a_missing_rate_and_leaves_the_row_out():
    gyro = GYRO.copy()
    gyro[50, 1] = np.nan
    with pytest.warns(ImuqWarning, match="has no number for gyro y"):
        track = imuq.Integrator().update(T, gyro)
    assert_allclose(track.t, np.delete(T, 50))


def test_a_long_run_of_an_integrator_still_measures_its_tilt_error_at_the_last_rest(caplog):
    t = times(900, rate=10)
    log = sensed(t, 0.0, roll=40 * np.sin(0.8 * t) * ramp(t, 5, 7) * (1 - ramp(t, 880, 882)))
    integrator, bias = imuq.Integrator(initial="level"), np.radians([0.02, 0, 0])
    for block in log.split(200):
        integrator.update(block.t, block.gyro + bias, block.accel)
    with caplog.at_level("INFO", "imuq"):
        integrator.finish()
    error = re.search(r"tilt differs from gravity by up to ([\d.]+)°", caplog.text)[1]
    assert float(error) == pytest.approx(0.02 * 900, abs=1.5)


def test_write_track_refuses_chosen_times_and_points_to_resample(tmp_path):
    with pytest.raises(UsageError, match=r"track\.resample\(at=times\)"):
        imuq.write_track(tumbling(1), tmp_path / "a.csv", at=[0.1, 0.2])
    assert not any(tmp_path.iterdir())


def test_resampling_a_track_with_no_rows_gives_no_rows():
    empty = tumbling(1)[:0]
    assert len(empty.resample(10)) == len(empty.resample(at=[0.5])) == 0


def test_a_track_is_not_made_relative_to_one_that_shares_no_time():
    with pytest.raises(ImuqError, match="share no time"):
        tumbling(1).relative_to(tumbling(1, origin=100))
