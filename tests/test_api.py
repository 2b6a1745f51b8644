from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import imuq
from imuq.errors import UsageError
from imuq.simulation import HANDHELD, Sensor, Spin, simulate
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
def test_arrays_lists_and_dataframes_give_the_scalar_loops_track(call):
    assert_allclose(call().q, EXPECTED, atol=1e-12)


def test_a_log_its_samples_and_its_track_file_give_the_same_track(tmp_path):
    path = save(tmp_path / "log.csv", lines(T, GYRO))
    track = imuq.integrate(path)
    assert_allclose(track.q, EXPECTED, atol=1e-12)
    assert_allclose(imuq.integrate(imuq.read_log(path)).q, EXPECTED, atol=1e-12)
    imuq.write_track(track, tmp_path / "track.csv")
    pd.testing.assert_frame_equal(
        track.to_dataframe(), pd.read_csv(tmp_path / "track.csv"), atol=1e-6
    )
    assert imuq.compare(imuq.read_track(tmp_path / "track.csv"), track)["total"]["max_deg"] < 1e-6


def test_the_callers_arrays_are_not_changed_or_shared():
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
def test_invalid_arguments_raise(call, error):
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


def test_every_function_refuses_an_unknown_keyword(tmp_path):
    log, path = save(tmp_path / "log.csv", lines(T, GYRO)), tmp_path / "track.csv"
    imuq.write_track(track := imuq.integrate(log), path)
    for function, *arguments in (
        (imuq.read_log, log),
        (imuq.Integrator,),
        (imuq.read_track, path),
        (imuq.write_track, track, path),
        (imuq.compare, track, track),
        (imuq.plot, track, tmp_path / "track.png"),
    ):
        with pytest.raises(TypeError, match="Unknown option 'colour'"):
            function(*arguments, colour="red")


def test_plot_refuses_an_unknown_world_and_an_empty_track(tmp_path):
    track = imuq.integrate(GYRO, T)
    with pytest.raises(ValueError, match="enu, ned, nwu"):
        imuq.plot(track, tmp_path / "track.png", world="up")
    for tracks in {}, {"whole": track, "empty": track[:0]}:
        with pytest.raises(imuq.ImuqError, match="no rows to draw"):
            imuq.plot(tracks, tmp_path / "track.png")


def test_a_repeated_finding_is_counted():
    for rows, ending in ([50], r"[^)]\. [A-Z]"), ([50, 90, 130], r"\(3 in all\)\. [A-Z]"):
        gyro = GYRO.copy()
        gyro[rows] = np.nan
        with pytest.warns(imuq.ImuqWarning, match=ending) as caught:
            imuq.integrate(gyro, T)
        assert ("in all" in str(caught[0].message)) == (len(rows) > 1)


@pytest.mark.parametrize("options", [{"fuse": "6d", "smooth": True}, {"bias": "0:1"}])
def test_an_integrator_refuses_what_needs_later_samples(options):
    with pytest.raises(UsageError, match="cannot run live"):
        imuq.Integrator(**options)


@pytest.mark.parametrize(
    "options", [{"fuse": "9d"}, {"fuse": "6d"}, {"initial": "level"}, {"bias": "auto"}]
)
def test_an_integrator_takes_sensors_that_come_with_some_samples_only(options):
    """Gravity shows that a slow turn about x is no bias, and the field does so for one about z."""
    for axis in np.eye(3)[[0, 2]]:
        log, _ = simulate(Spin(tuple(0.02 * axis)), 6.0, Sensor(rate=20, noise=1e-5))
        read = (np.arange(len(log)) % 3 == 1)[:, None]
        sparse = replace(
            log, accel=np.where(read, log.accel, np.nan), mag=np.where(read, log.mag, np.nan)
        )
        by_row, at_once = imuq.Integrator(**options), imuq.Integrator(**options)
        rows = [
            by_row.update(t, gyro, *(others if given else ())).q
            for given, t, gyro, *others in zip(
                read, log.t, log.gyro, log.accel, log.mag, strict=True
            )
        ]
        expected = at_once.update(sparse.t, sparse.gyro, sparse.accel, sparse.mag).q
        assert_allclose(np.concatenate(rows), expected, atol=1e-9)


def test_an_integrator_returns_all_rows_of_a_block_with_a_zero_mark_in_it():
    integrator = imuq.Integrator(method="rk4")
    early = integrator.update(T[:100], GYRO[:100])
    integrator.zero()
    late = integrator.update(T[100:], GYRO[100:])
    assert_allclose(np.concatenate([early.t, late.t, integrator.finish().t]), T)
    assert_allclose(late[late.t == T[100]].q, [[1, 0, 0, 0]], atol=1e-12)


def test_a_negative_rate_beyond_any_gyros_is_left_out_like_a_positive_one():
    gyro = np.where(T[:, None] == 1, -500, GYRO)
    with pytest.warns(imuq.ImuqWarning, match="t = 1.000"):
        assert len(imuq.integrate(imuq.Samples(T, gyro=gyro))) == len(T) - 1


def test_an_integrator_logs_its_summary_and_hints_as_it_finishes(caplog):
    integrator = imuq.Integrator(initial="level", acceleration="body")
    with caplog.at_level("INFO", "imuq"):
        integrator.update(0, [0, 0, 0], [0, 0, 9.8])
        assert len(integrator.finish()) == 1
    assert "start: roll 0.00°, pitch 0.00°, yaw 0.00°, from gravity" in caplog.messages
    assert "--fuse 6d holds the tilt" in caplog.text


@pytest.mark.parametrize("rate", [0.1, 0.3, 1 / 3])
def test_a_constant_rate_gets_no_warning(rate):
    track = imuq.integrate(np.full((500, 3), rate), rate=100, method="exp", strict=True)
    assert track.to_scipy()[100].as_rotvec() == pytest.approx([rate] * 3)


@pytest.mark.parametrize(("name", "options"), [("time (us)", {}), ("time", {"time_unit": "us"})])
def test_stamps_with_more_digits_than_a_float_holds_keep_their_unit(tmp_path, name, options):
    text = lines(1.7e9 + 1e6 * T, GYRO, header=f"{name},gx (rad/s),gy,gz", form="{:.9f}")
    assert_allclose(
        imuq.read_log(save(tmp_path / "log.csv", text), **options).t - 1700, T, atol=1e-9
    )


def test_a_blank_first_stamp_does_not_change_the_unit_of_such_stamps(tmp_path):
    text = lines(1.7e9 + 1e6 * T, GYRO, header="time (us),gx (rad/s),gy,gz", form="{:.9f}")
    text[1] = text[1][text[1].index(",") :]
    with pytest.warns(imuq.ImuqWarning, match="line 2 has no readable time"):
        samples = imuq.read_log(save(tmp_path / "log.csv", text))
    assert_allclose(samples.t - 1700, T[1:], atol=1e-9)


def test_strict_turns_a_warning_into_an_error():
    with pytest.warns(imuq.ImuqWarning), pytest.raises(imuq.ImuqError, match="--strict"):
        imuq.integrate(GYRO, T + 5 * (T > 1), strict=True)
