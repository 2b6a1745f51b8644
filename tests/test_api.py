import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import imuq
from imuq.simulation import HANDHELD, Sensor, simulate
from tests.tables import lines, save, scalar_loop, wobble

T, GYRO = wobble()
EXPECTED = scalar_loop(T, GYRO)
FRAME = pd.DataFrame(np.degrees(GYRO), columns=["gx_dps", "gy_dps", "gz_dps"])
DATES = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(np.rint(T * 1000), "ms")


@pytest.mark.parametrize(
    "call",
    [
        lambda: imuq.integrate(GYRO, T),
        lambda: imuq.integrate(GYRO.tolist(), rate=100),
        lambda: imuq.integrate(np.degrees(GYRO), T * 1000, gyro_unit="deg/s", time_unit="ms"),
        lambda: imuq.integrate(GYRO, DATES.to_numpy("M8[ns]")),
        lambda: imuq.integrate(FRAME.assign(t=T, note="a")),
        lambda: imuq.integrate(FRAME.set_index(DATES)),
        lambda: imuq.integrate(FRAME.convert_dtypes(), rate=100),
        lambda: imuq.integrate(pd.DataFrame(GYRO), rate=100),
    ],
)
def test_arrays_and_frames(call):
    assert_allclose(call().q, EXPECTED, atol=1e-12)


def test_a_log_its_samples_and_its_track_file(tmp_path):
    path = save(tmp_path / "log.csv", lines(T, GYRO))
    track = imuq.integrate(path)
    assert_allclose(track.q, EXPECTED, atol=1e-12)
    assert_allclose(imuq.integrate(imuq.read_log(path)).q, EXPECTED, atol=1e-12)
    imuq.write_track(track, tmp_path / "track.csv")
    pd.testing.assert_frame_equal(
        track.to_dataframe(), pd.read_csv(tmp_path / "track.csv"), atol=1e-6
    )
    assert imuq.compare(imuq.read_track(tmp_path / "track.csv"), track)["total"]["max_deg"] < 1e-6


def test_the_callers_arrays_are_left_alone():
    t, gyro, accel = T.copy(), np.asfortranarray(GYRO), np.zeros_like(GYRO)
    track = imuq.integrate(gyro, t, accel=accel, gyro_unit="deg/s")
    assert (gyro == GYRO).all() and not accel.any()
    assert not np.shares_memory(track.t, t)


def test_findings_are_warnings_at_the_callers_line():
    gyro = np.where(T[:, None] == 1, np.nan, GYRO)
    with pytest.warns(imuq.ImuqWarning, match="t = 1.000") as caught:
        assert len(imuq.integrate(gyro, T)) == len(T) - 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda: imuq.integrate(GYRO), imuq.ImuqError),
        (lambda: imuq.integrate(GYRO.T, T), ValueError),
        (lambda: imuq.integrate(GYRO, T[1:]), ValueError),
        (lambda: imuq.integrate(GYRO[:0], rate=1), ValueError),
        (lambda: imuq.integrate(imuq.Samples(T, gyro=GYRO * np.nan)), ValueError),
        (lambda: imuq.integrate(GYRO * 500, T), imuq.ImuqError),
        (lambda: imuq.integrate(GYRO, T, method="verlet"), ValueError),
        (lambda: imuq.integrate(GYRO, T, metod="exp"), TypeError),
    ],
)
def test_mistakes(call, error):
    with pytest.raises(error):
        call()


@pytest.mark.parametrize("options", [{}, {"method": "rk4"}, {"fuse": "9d"}, {"initial": "level"}])
def test_sample_by_sample_equals_all_at_once(options):
    log, _ = simulate(HANDHELD, 5.0, Sensor(rate=50, noise=1e-4))
    integrator = imuq.Integrator(**options)
    rows = [
        integrator.update(*row).q for row in zip(log.t, log.gyro, log.accel, log.mag, strict=True)
    ]
    q = np.concatenate([*rows, integrator.finish().q])
    assert_allclose(q, imuq.integrate(log, **options).q, atol=1e-9)


def test_a_refused_sample_changes_nothing():
    integrator = imuq.Integrator()
    integrator.update(T[:100], GYRO[:100])
    for t, gyro in (0.5, [0, 0, 0]), (1.0, [np.nan, 0, 0]):
        with pytest.raises(imuq.ImuqError):
            integrator.update(t, gyro)
    assert_allclose(integrator.update(T[100:], GYRO[100:]).q, EXPECTED[100:], atol=1e-12)
    with pytest.warns(imuq.ImuqWarning, match="pause"):
        assert_allclose(integrator.update(9.0, [1, 0, 0]).q, EXPECTED[-1:], atol=1e-12)
