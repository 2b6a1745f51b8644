"""Reading a log: how its columns, clock and units are chosen."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from imuq import integrate
from imuq.errors import ImuqError
from imuq.options import ReadSettings
from imuq.readers.columns import named_triples
from imuq.readers.log import read_samples
from imuq.readers.table import Header, Rows, Table
from imuq.report import Report
from imuq.simulation import HANDHELD, Sensor, simulate
from imuq.units import split_unit
from tests import imu_logs
from tests.tables import lines, read, save, wobble

T, GYRO = wobble()
HAND, _ = simulate(HANDHELD, 20.0, Sensor(rate=100, noise=1e-4))
DEGREE = np.pi / 180


@pytest.fixture
def load(tmp_path):
    def load(header, *columns, name="log.csv", form="{:.9f}", **options):
        return read(save(tmp_path / name, lines(*columns, header=header, form=form)), **options)

    return load


def sensors(header):
    found = named_triples(Header("log.csv", "table", tuple(header.split(","))))
    return {sensor: triple.columns for sensor, triple in found.items()}


def triple(pattern, axes="xyz"):
    return ",".join(pattern.replace("?", a).replace("!", a.upper()) for a in axes)


SPELLINGS = {
    "gyro": "g?|G!|w?|W_!|gyro?|GYRO!|gyr_?|Gyr!|?gyro|!_Gyro|Gy!|As!(°/s)|omega_?|ω?|rate_?|g?_dps"
    "|imu.gyro.?|imu0_g?|angular_velocity.?|AngVel!|ang_vel_?|AngularRate!|rotationRate.?|g?_raw"
    "|Gyroskop ? (rad/s)|Drehrate !|角速度!(°/s)|陀螺仪 ? (rad/s)|?-axis (deg/s)|? [rad/s]|r? (dps)"
    "|w_RS_S_? [rad s^-1]|Rate of turn !|UncompGyro!|Giroscopio ?|/imu/angular_velocity/?|g?1",
    "accel": "a?|A!|acc_?|Accel!|?acc|Ac!|linear_acceleration.?|Beschleunigung ? (m/s^2)|加速度!(g)"
    "|gF?|g? (g)|a_RS_S_? [m s^-2]|?-axis (g)|a?_mg",
    "mag": "m?|B?|mag_?|Magnetometer ! (G)|Magnetfeld ? (µT)|磁场!(ʯt)|H!(uT)|?mag|compass_?",
}


@pytest.mark.parametrize(
    ("sensor", "pattern"), [(s, p) for s, text in SPELLINGS.items() for p in text.split("|")]
)
def test_sensors_are_identified_by_name_and_not_by_position(sensor, pattern):
    assert sensors("t," + triple(pattern, "zxy")) == {sensor: (2, 3, 1)}


@pytest.mark.parametrize(
    "header",
    ["gyro[0],gyro[1],gyro[2]", "w1,w2,w3", "roll_rate,pitch_rate,yaw_rate", "p,q,r",
     "rollspeed,pitchspeed,yawspeed", "Roll (deg/s),Pitch (deg/s),Yaw (deg/s)"],
)  # fmt: skip
def test_indices_and_aircraft_names_are_read_as_gyro_axes(header):
    assert sensors(header) == {"gyro": (0, 1, 2)}


@pytest.mark.parametrize(
    "header",
    [triple(p) for p in ("gyro_bias_? (rad/s)", "b_w_RS_S_? [rad s^-1]", "Angle!(°)", "pos_?", "?",
                         "gyro_std_?", "angular_acceleration_?", "vel_? (m/s)", "rate_setpoint_?")]
    + ["roll,pitch,yaw", "qw,qx,qy,qz", "axisP[0],axisP[1],axisP[2]"],
)  # fmt: skip
def test_columns_of_other_quantities_are_not_read_as_a_sensor(header):
    assert sensors(header) == {}


def test_an_accelerometer_with_gravity_is_preferred():
    assert sensors(triple("linear acceleration ?") + "," + triple("accel ?"))["accel"] == (3, 4, 5)


@pytest.mark.parametrize(
    ("spellings", "size"),
    [
        (
            "(rad/s)|[rad s^-1]|_rad_s|_rads|(rad/sec)|(radians/second)|RadPerSec|(rad·s⁻¹)|_radps",
            1,
        ),
        (
            "(deg/s)|(°/s)|_dps|DPS|[º/s]|(degrees per second)|_deg_s|(Grad/s)|（°/s）|(Â°/s)",
            DEGREE,
        ),
        ("(mdps)|[mdeg/s]", DEGREE / 1000),
        ("(mrad/s)", 1e-3),
        ("(rpm)", np.pi / 30),
    ],
)
def test_each_spelling_of_a_rate_unit_gives_its_scale_factor(spellings, size):
    for spelling in spellings.split("|"):
        unit = split_unit("gyroX" + spelling)[1]
        assert unit and (unit.quantity, unit.size) == ("gyro", pytest.approx(size)), spelling


@pytest.mark.parametrize(
    ("name", "factor", "start"),
    [("t", 1, 0), ("time", 1e3, 9), ("Timestamp", 1e6, 50), ("stamp", 1e9, 0), ("millis", 1e3, 0),
     ("TimeUS", 1e6, 0), ("time_s", 1, 0), ("Zeit [ms]", 1e3, 0), ("epoch", 1e3, 1.7e9),
     ("timestamp", 1, 1.7e9), ("t/s", 1, 0), ("elapsedMicros", 1e6, 0)],
)  # fmt: skip
def test_the_time_column_and_its_unit_are_found(load, name, factor, start):
    samples, report = load(f"{triple('g?')},{name}", GYRO, (start + T) * factor, form="{:.6f}")
    assert_allclose(samples.t + (samples.origin - start), T, atol=1e-6)
    assert not report.warnings


@pytest.mark.parametrize(
    ("form", "start"),
    [
        ("2024-03-01T10:00:{:02d}.{:03d}Z", 1709287200),
        ("2024-03-01 12:00:{:02d}.{:03d}+02:00", 1709287200),
        ("2024/3/1 10:0:{}:{}", 1709287200),
        ("20240301T1000{:02d}.{:03d}", 1709287200),
        ("01.03.2024 10:00:{:02d}.{:03d}", 1709287200),
        ("13/03/2024 10:00:{:02d}.{:03d}", 1709287200 + 12 * 86400),
        ("3/13/2024 10:00:{:02d}.{:03d}", 1709287200 + 12 * 86400),
        ("1 Mar 2024 10:00:{:02d}.{:03d} PM", 1709287200 + 12 * 3600),
        ('"Friday, March 1, 2024 10:00:{:02d}.{:03d}"', 1709287200),
        ("2024年3月1日 10:00:{:02d}.{:03d}", 1709287200),
        ('"10:00:{:02d},{:03d}"', 36000),
        ("02:{:02d}.{:03d}", 120),
    ],
)
def test_dates_and_times_as_text_are_read_as_seconds(tmp_path, form, start):
    rows = [form.format(*divmod(10 * k, 1000)) + ",0.1,0.2,0.3" for k in range(len(T))]
    samples, report = read(save(tmp_path / "log.csv", ["when,gx,gy,gz", *rows]))
    assert_allclose(samples.t + (samples.origin - start), T, atol=1e-9)
    assert "date" not in report.hints


@pytest.mark.parametrize("date", ["01/03/2024", "03-03-2024", "24/03/13"])
def test_an_ambiguous_date_counts_from_midnight_with_a_hint(tmp_path, date):
    rows = [f"{date} 10:00:{t:06.3f},0.1,0.2,0.3" for t in T]
    samples, report = read(save(tmp_path / "log.csv", ["when,gx,gy,gz", *rows]))
    assert_allclose(samples.t + samples.origin, 36000 + T, atol=1e-9)
    assert f'"{date}"' in report.hints["date"].message
    assert not report.warnings


@pytest.mark.parametrize(
    ("eve", "day"),
    [("31/03/2024", "01/04/2024"), ("03/31/2024", "04/01/2024"), ("12/03/2024", "13/03/2024")],
)
def test_the_first_date_sets_the_order_for_the_whole_log(tmp_path, eve, day):
    stamps = [f"{eve} 23:59:{59 + t:06.3f}" if t < 1 else f"{day} 00:00:{t - 1:06.3f}" for t in T]
    rows = [f"{stamp},0.1,0.2,0.3" for stamp in stamps]
    samples, report = read(save(tmp_path / "log.csv", ["when,gx,gy,gz", *rows]))
    assert_allclose(samples.t - samples.t[0], T, atol=1e-9)
    assert not report.warnings


def test_ros_seconds_and_nanoseconds_are_read_as_one_time(load):
    header = "header.stamp.sec,header.stamp.nanosec," + triple("angular_velocity.?")
    samples, _ = load(header, 1_700_000_000 + T // 1, T % 1 * 1e9, GYRO, form="{:.3f}")
    assert_allclose(samples.t, T, atol=1e-9)


def test_of_several_clocks_one_with_no_blanks_and_no_guessed_unit_is_chosen():
    t, gyro = imu_logs.T, imu_logs.HAND.gyro
    times = {"gyro time (s)": np.where(t % 1, np.nan, t), "clock": np.rint(t * 4.5e6), "time": t}
    cells = [*times.values(), *gyro.T]
    header = Header("log", "table", (*times, "gyro x", "gyro y", "gyro z"), has_header=True)
    table = Table(header, iter([Rows(dict(enumerate(cells)))]))
    assert read_samples(table, ReadSettings(), Report()).decisions.clock.columns == (2,)


def test_a_packet_number_is_never_time(load):
    with pytest.raises(ImuqError, match="--rate"):
        load("Packet number,gx,gy,gz", np.arange(len(T)), GYRO)
    assert "time unit" in load("time,gx,gy,gz", np.arange(len(T)), GYRO)[1].warnings


def test_rate_overrides_timestamps_and_warns_if_they_disagree(load):
    assert not load("t,gx,gy,gz", T, GYRO, rate=100)[1].warnings
    samples, report = load("time (s),gx,gy,gz", T, GYRO, rate=52)
    assert_allclose(np.diff(samples.t), 1 / 52)
    assert "100 Hz" in report.warnings["rate"].message


@pytest.mark.parametrize(
    "line",
    ["// Sample rate: 50.0Hz", "OutputRate:,50Hz", "# fs = 0.05 kHz", "Sample period (ms): 20"],
)
def test_a_rate_in_the_preamble_gives_the_times(load, line):
    assert_allclose(np.diff(load(f"{line}\ngx,gy,gz", GYRO)[0].t), 0.02)


@pytest.mark.parametrize(
    ("header", "seconds_per_count", "size"),
    [
        ("// MT Manager\nSampleTimeFine,Gyr_X,Gyr_Y,Gyr_Z", 1e-4, 1),
        ("DeviceTag:,a\nSampleTimeFine,Gyr_X,Gyr_Y,Gyr_Z", 1e-6, DEGREE),
        ("GYROFLOW IMU LOG\ntscale,0.002\ngscale,0.5\nt,gx,gy,gz", 0.002, 0.5),
        ("timestamp,gyro_rad[0],gyro_rad[1],gyro_rad[2]", 1e-6, 1),
        ("time,gyroADC[0],gyroADC[1],gyroADC[2]", 1e-6, DEGREE),
        ("Gyroscope in degrees/second\nt,X,Y,Z", 1, DEGREE),
        ("Gyro range set to: +- 500 deg/s\nt,gx,gy,gz", 1, 1),
    ],
)
def test_units_that_the_header_omits_come_from_the_logger_or_the_preamble(
    load, header, seconds_per_count, size
):
    samples, _ = load(header, T / seconds_per_count, GYRO)
    assert_allclose(samples.t, T, atol=1e-9)
    assert_allclose(samples.gyro, GYRO * size)


def test_the_file_name_identifies_the_sensor_of_columns_named_x_y_z(load):
    assert_allclose(load("t,z,y,x", T, GYRO, name="Gyroscope.csv")[0].gyro, GYRO[:, ::-1])
    with pytest.raises(ImuqError, match="accelerometer but no gyro"):
        load("t,z,y,x", T, GYRO, name="Accelerometer.csv")
    with pytest.raises(ImuqError, match="--gyro X,Y,Z"):
        load("t,z,y,x", T, GYRO)


def test_of_two_gyros_the_first_is_read_and_the_other_named(load):
    samples, report = load("t,gx1,gy1,gz1,gx2,gy2,gz2", T, GYRO, -GYRO)
    assert_allclose(samples.gyro, GYRO)
    assert "gx2" in report.hints["two gyros"].message


@pytest.mark.parametrize("factor", [1, 1 / DEGREE])
@pytest.mark.parametrize("per_g", [1, 9.80665, 1000, 16384])
def test_unstated_units_are_found_from_gravity(load, factor, per_g):
    samples, report = load(
        "t,gx,gy,gz,ax,ay,az", HAND.t, HAND.gyro * factor, HAND.accel * per_g / 9.80665
    )
    assert_allclose(samples.gyro, HAND.gyro, atol=1e-8)
    assert_allclose(samples.accel, HAND.accel, atol=1e-7)
    assert "gravity" in report.facts["gyro"]
    assert not report.warnings


def test_raw_counts_are_refused_with_the_range_that_fits(load):
    columns = HAND.t, np.rint(HAND.gyro / DEGREE * 32768 / 500), HAND.accel
    with pytest.raises(ImuqError, match=r"raw counts.*suggests --gyro-range 500"):
        load("t,gx,gy,gz,ax,ay,az", *columns)
    assert_allclose(
        load("t,gx,gy,gz,ax,ay,az", *columns, gyro_range=500)[0].gyro, HAND.gyro, atol=2e-4
    )
    report = load("t,gx,gy,gz,ax,ay,az", *columns, gyro_range=250)[1]
    assert "--gyro-range 500" in report.warnings["gyro scale"].remedy


def test_a_stated_unit_is_checked(load):
    with pytest.raises(ImuqError, match=r"impossible.*--gyro-unit"):
        load("t," + triple("g? (rad/s)"), T, GYRO * 200)
    report = load(f"t,{triple('g? (deg/s)')},ax,ay,az", HAND.t, HAND.gyro, HAND.accel)[1]
    assert "--gyro-unit rad/s" in report.warnings["gyro scale"].remedy


def test_swapped_sensors_get_a_warning(load):
    assert "swapped" in load("t,gx,gy,gz,ax,ay,az", HAND.t, HAND.accel, HAND.gyro)[1].warnings


def test_with_no_header_the_columns_are_guessed_or_an_error_asks_for_them(load):
    assert_allclose(load("", GYRO, rate=100)[0].gyro, GYRO)
    assert_allclose(load("", T, GYRO)[0].t, T)
    samples, report = load("", HAND.t, HAND.accel, HAND.gyro)
    assert_allclose(samples.gyro, HAND.gyro, atol=1e-8)
    assert "--gyro 5,6,7" in report.warnings["columns"].remedy
    assert not load("", HAND.t, HAND.accel, HAND.gyro, gyro="5,6,7")[1].warnings
    with pytest.raises(ImuqError, match="--gyro"):
        load("", T, GYRO, GYRO)


def test_the_sign_of_an_ios_accelerometer_is_reversed(load):
    header = f"t,{triple('gyroRotation!(rad/s)')},{triple('accelerometerAcceleration!(G)')}"
    assert_allclose(
        load(header, HAND.t, HAND.gyro, HAND.accel / -9.80665)[0].accel, HAND.accel, atol=1e-7
    )


def test_sensors_on_rows_of_their_own_are_joined_at_the_gyros_times(tmp_path):
    rows = ["t,gx,gy,gz,ax,ay,az"]
    for t, (x, y, z) in zip(T, GYRO, strict=True):
        rows += [f"{t - 0.001},,,,{x},0,9.8", f"{t},{x},{y},{z},,,"]
    samples, report = read(save(tmp_path / "log.csv", rows))
    assert_allclose(samples.t, T)
    assert_allclose(samples.accel[:, 0], GYRO[:, 0])
    assert not report.warnings


def test_interleaved_devices_are_refused_until_topic_selects_one(tmp_path):
    rows = ["time,DeviceName,gx,gy,gz"]
    for t, (x, y, z) in zip(T, GYRO, strict=True):
        rows += [f"{t},left,{x},{y},{z}", f"{t + 0.003},right,0.1,0.2,0.3"]
    with pytest.raises(ImuqError, match=r"left, right.*--topic"):
        read(save(tmp_path / "log.csv", rows))
    assert_allclose(read(tmp_path / "log.csv", topic="left")[0].gyro, GYRO)


def test_an_angle_unit_on_a_gyro_is_read_per_second_with_a_warning(load):
    samples, report = load("t," + triple("gyr_?_deg"), T, GYRO)
    assert_allclose(samples.gyro, GYRO * DEGREE)
    assert "gyro unit" in report.warnings


@pytest.mark.parametrize(
    ("line", "size"),
    [
        ("Gyro sensitivity: 131 LSB/dps", DEGREE / 131),
        ("# gyro_sensitivity (LSB/(°/s)) = 65.5", DEGREE / 65.5),
        ("gyroscope sensitivity,8.75 mdps/digit", DEGREE * 0.00875),
        ("# gyro scale: 1.2e-3 rad/s", 0.0012),
        ("# gyro scale factor: 0.002", 0.002),
        ("Gyro range set to: +- 500 deg/s", DEGREE * 500 / 32768),
    ],
)
def test_a_sensitivity_or_range_in_the_preamble_scales_the_counts(load, line, size):
    counts = np.rint(GYRO * 900)
    assert_allclose(load(f"{line}\nt,gx,gy,gz", T, counts)[0].gyro, counts * size)


@pytest.mark.parametrize("step", [0.5, 1e-7, 250_000])
def test_an_ambiguous_time_unit_gets_a_warning(load, step):
    assert "time unit" in load("t,gx,gy,gz", T * 100 * step, GYRO / 10)[1].warnings


@pytest.mark.parametrize(
    ("header", "stated"),
    [
        ("t,gx,gy,gz", "comma-separated table"),
        ("t,gyro_rad[0],gyro_rad[1],gyro_rad[2]", "comma-separated table, from PX4"),
    ],
)
def test_the_summary_names_the_format_and_the_logger(load, header, stated):
    assert load(header, T * 1e6, GYRO)[1].facts["format"] == stated


@pytest.mark.parametrize(
    ("header", "size", "varies", "warned"),
    [
        ("t,gx,gy,gz", 9.7, True, True),
        ("t,gx,gy,gz", 9.0, True, False),
        ("t,gx,gy,gz", 9.8, False, False),
        ("t,gx,gy,gz", 1.0, True, False),
        ("", 1.0, True, True),
    ],
    ids=["1 g in m/s²", "8 % less", "a simulated spin", "1 rad/s", "1 with no header"],
)
def test_a_gyro_alone_with_the_norm_of_gravity_gets_a_warning_of_swapped_columns(
    load, header, size, varies, warned
):
    values = size * (np.array([0.36, 0.48, 0.8]) + 0.01 * GYRO * varies)
    assert ("swapped" in load(header, T, values)[1].warnings) == warned


def test_a_steady_spin_beside_an_accelerometer_with_gravity_is_not_a_swap(load):
    spin, gravity = [0, 0, 9.8] + GYRO / 100, [0, 0, 9.8] - GYRO / 100
    assert "swapped" not in load("t,gx,gy,gz,ax,ay,az", T, spin, gravity)[1].warnings


SWINGING = np.outer(np.sqrt(2) * np.sin(4 * np.pi * T), [0.6, -0.64, 0.48]).round(6)
"""Rates whose norm is about 1 in the median, but far from constant as gravity's is."""
GRAVITY = np.array([0.36, 0.48, 0.8]) + GYRO / 100


@pytest.mark.parametrize("per_g", [1, 9.8, 1000, 16384, 9.8 / 100])
@pytest.mark.parametrize("gyro_first", [True, False])
def test_with_no_header_the_norm_of_gravity_identifies_the_accelerometer(load, per_g, gyro_first):
    sensors = [SWINGING, GRAVITY * per_g][:: 1 if gyro_first else -1]
    samples, report = load("", T, *sensors, 50 * GRAVITY, gyro_unit="rad/s")
    assert_allclose(samples.t, T)
    assert_allclose(samples.gyro, SWINGING)
    assert_allclose(samples.accel, 9.8 * GRAVITY, rtol=0.01)
    assert_allclose(samples.mag, 50 * GRAVITY)
    assert report.warnings["columns"].options == (f"--gyro={'2,3,4' if gyro_first else '5,6,7'}",)


@pytest.mark.parametrize("spin", [3, 30, 3000])
def test_with_no_header_a_steady_spin_of_another_norm_is_not_gravity(load, spin):
    samples, _ = load("", T, spin * GRAVITY, GRAVITY, gyro_unit="deg/s")
    assert_allclose(samples.gyro, spin * GRAVITY * DEGREE)


def test_with_no_header_given_columns_are_kept(load):
    samples, _ = load("", SWINGING, GRAVITY, T, time=7, gyro="1,2,3")
    assert_allclose(np.c_[samples.t, samples.gyro], np.c_[T, SWINGING])
    assert_allclose(samples.accel, 9.80665 * GRAVITY)
    samples, _ = load("", T, GRAVITY[:, :2], SWINGING, gyro="4,5,6")
    assert_allclose(np.c_[samples.t, samples.gyro], np.c_[T, SWINGING])
    assert_allclose(load("", T, 2 * T, SWINGING, time=2, gyro="3,4,5")[0].t, 2 * T)


def test_sensors_on_rows_of_their_own_are_joined_to_the_gyros_next_row(tmp_path):
    """The accelerometer has half the gyro's rate. The rows are timed by the gyro's count."""
    rows = ["gx,gy,gz,ax,ay,az"]
    for k, (x, y, z) in enumerate(GYRO):
        rows += [f",,,{x},0,9.8"] * (k % 2) + [f"{x},{y},{z},,,"]
    samples, report = read(save(tmp_path / "log.csv", rows), rate=100)
    assert_allclose(np.c_[samples.t, samples.gyro], np.c_[T, GYRO])
    assert_allclose(samples.accel[:, 0], np.where(np.arange(len(T)) % 2, GYRO[:, 0], np.nan))
    assert not report.warnings


@pytest.mark.filterwarnings("error")
def test_a_unit_that_is_ambiguous_in_the_first_4000_rows_is_decided_by_later_ones():
    t = np.arange(70_000) / 1000
    degrees = np.where((t > 67) & (t < 68), 200, 1) * (1 + np.sin(t) / 2)
    track = integrate(pd.DataFrame({"t": t, "gx": 0.0, "gy": 0.0, "gz": degrees}))
    yaw = np.unwrap(track[::100].euler()[:, 2], period=360)[-1]
    assert yaw == pytest.approx(degrees[:-100].sum() / 1000, abs=0.01)


def test_long_lines_do_not_leave_fewer_rows_to_decide_a_unit(tmp_path):
    t, gyro = wobble(1000)
    degrees = gyro * np.where(t < 9.5, 1, 200)[:, None]
    rows = [f"{row},{'x' * 5000}" for row in lines(t, degrees, header="")]
    samples, _ = read(save(tmp_path / "log.csv", ["t,gx,gy,gz,note", *rows]))
    assert_allclose(samples.gyro, degrees * DEGREE)


def test_a_unit_that_is_clear_in_the_first_4000_rows_is_not_changed_by_later_ones(load):
    """Later the gyro reads less, and the norm of 9 g would suggest m/s²."""
    t, gyro = wobble(5000)
    early = (t < 40)[:, None]
    accel = np.where(early, 1, 9) * np.array([0, 0, 1])
    header = f"t,{triple('g? (deg/s)')},ax,ay,az"
    samples, report = load(header, t, gyro * early, accel, form="{:.3f}")
    assert_allclose(samples.accel, accel * 9.80665)
    assert report.facts["accel"] == "ax, ay, az: g (the size of gravity)"
