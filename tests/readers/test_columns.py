"""Which columns are read as which sensor: by their names, by options, or by their place."""

import numpy as np
import pytest

from imuq import ImuqError
from tests.readers.recordings import ACCEL, COUNT, GYRO, MAG, ONES, T, assert_readings, table


@pytest.mark.parametrize(
    ("other", "gyro"),
    [
        ("gyro_raw_?", "gyro_?"),
        ("gyro_?_deg", "g?"),
        ("? (rad/s)", "g?"),
        ("gyro_est_?", "g?_raw"),
        ("gyro ? time (s)", "gyro ?"),
        ("g?", "realtime_gyro_?"),
    ],
)
def test_the_better_named_gyro_is_read_though_it_comes_second(load, other, gyro):
    assert_readings(load(table(f"t,{other},{gyro}", T, 2 * GYRO, GYRO), time=1)[0])


@pytest.mark.parametrize(
    ("other", "accel"),
    [("acc_?", "total_acc_?"), ("acc_raw_?", "acc_?"), ("high_g_?", "a?"), ("? (m/s2)", "a?")],
)
def test_the_better_named_accelerometer_is_read_though_it_comes_second(load, other, accel):
    samples, _ = load(table(f"t,g?,{other},{accel}", T, GYRO, 1.1 * ACCEL, ACCEL))
    assert_readings(samples, accel=ACCEL)


@pytest.mark.parametrize(
    "names",
    ["gyro angle ? (deg)", "gyro ? (m/s)", "tilt ? (deg)", "roll,pitch,yaw", "gyro ? time (s)"],
)
def test_angles_and_other_quantities_are_no_gyro(load, names):
    with pytest.raises(ImuqError, match="has no gyro columns"):
        load(table(f"t,{names}", T, GYRO))


@pytest.mark.parametrize("names", ["gyro_?,gyro_w", "w1,w2,w3,w4"])
def test_columns_with_a_fourth_component_are_no_gyro(load, names):
    with pytest.raises(ImuqError, match="has no gyro columns"):
        load(table(f"t,{names}", T, GYRO, ONES))


def test_g_on_a_magnetometer_is_gauss(load):
    samples, _ = load(table("t,g?,mag ? (G),acc ? (m/s2)", T, GYRO, MAG, ACCEL))
    assert_readings(samples, accel=ACCEL, mag=MAG)


@pytest.mark.parametrize(
    ("name", "above"),
    [
        ("gyro.csv", []),
        ("gyro with gravity compensation.csv", []),
        ("gravity-free gyro.csv", []),
        ("gyro_bias_test.csv", []),
        ("gyro.csv", ["Accelerometer and gyroscope test"]),
        ("accel.csv", ["Gyroscope"]),
        ("log.csv", ["Accelerometer off", "Gyroscope on", "Tuesday"]),
    ],
)
def test_bare_axes_take_their_sensor_from_the_preamble_or_else_the_file_name(load, name, above):
    assert_readings(load([*above, *table("t,?", T, GYRO)], name)[0])


@pytest.mark.parametrize(
    ("name", "header"), [("gyro_and_accel.csv", "t,?"), ("g.csv", "t,?"), ("gyro.csv", "t,speed ?")]
)
def test_a_file_name_is_not_enough_if_it_is_ambiguous_or_the_columns_have_names(load, name, header):
    with pytest.raises(ImuqError, match="has no gyro columns"):
        load(table(header, T, GYRO), name)


# Columns that options give.


@pytest.mark.parametrize(
    ("header", "gyro"),
    [
        ("t,C,B,A", "4,3,2"),
        ("t,C,B,A", (4, 3, 2)),
        ("t,C,B,A", "A, B, 2"),
        ("t,C,B,A", "a,b,c"),
        ("t,a,b,A", "A,b,a"),
        ("t,C (rad/s),B (rad/s),A (rad/s)", "a,b,c"),
        ('t,"m(1,3)","m(1,2)","m(1,1)"', "m(1,1),m(1,2),m(1,3)"),
    ],
)
def test_an_option_gives_columns_by_name_or_by_number(load, header, gyro):
    assert_readings(load(table(header, T, GYRO[:, ::-1]), gyro=gyro)[0])


@pytest.mark.parametrize("column", ["0", "6", "d", "c", "", "9" * 5000], ids=lambda text: text[:9])
def test_a_column_that_is_absent_or_ambiguous_is_refused_with_a_list(load, column):
    rows = table("t,a,b,c (deg/s),c (rad/s)", T, GYRO, ONES)
    with pytest.raises(ImuqError, match=r"no column .*found: t, a, b, c \(deg/s\), c \(rad/s\)\)"):
        load(rows, gyro=f"a,b,{column}")


@pytest.mark.parametrize("gyro", ["2,3", "2,3,3", "2,3,4,4", "1,2,3,4"])
def test_an_option_must_give_three_different_columns(load, gyro):
    with pytest.raises(ValueError, match="three different columns"):
        load(table("t,g?", T, GYRO), gyro=gyro)


@pytest.mark.parametrize(
    ("header", "listing"),
    [
        (",".join("abcdefghijklm") + ",t", "found: a, b, c, d, e, f, g, h, i, j, k, l and 2 more"),
        ("t,a,,c", "found: t, a, column 3, c"),
    ],
)
def test_a_list_of_columns_is_cut_to_twelve_and_numbers_those_with_no_name(load, header, listing):
    with pytest.raises(ImuqError, match=rf"\({listing}\)"):
        load(table(header, T, np.tile(GYRO, 5)[:, : header.count(",")]))


# No header.


@pytest.mark.parametrize(
    "columns",
    [
        pytest.param((COUNT, T), id="a packet counter"),
        pytest.param((COUNT // 30, T), id="a label that seldom changes"),
        pytest.param((COUNT % 10 / 4, T), id="a sawtooth"),
    ],
)
def test_the_clock_is_the_column_that_rises_steadily(load, columns):
    assert_readings(load(table("", GYRO, *columns), gyro="1,2,3")[0])


def test_gyro_columns_that_rise_are_not_taken_for_the_clock(load):
    gyro = T[:, None] * [0.1, 0.2, 0.3]
    assert_readings(load(table("", gyro, T), gyro="1,2,3")[0], gyro=gyro)


def test_a_clock_with_no_name_may_have_repeated_and_damaged_stamps(load):
    t = np.floor(T * 50 + 0.1) / 50
    t[20::20] = 1e35
    samples, _ = load(table("", GYRO, t), gyro="1,2,3", timing="raw")
    assert_readings(samples, t=t[t < 1], gyro=GYRO[t < 1])


RISING = GYRO * [0, 1, 1] + T[:, None] * [1, 0, 0]
WHOLE = np.rint(9 * GYRO)
PLACES = {
    "clock first": ((T, GYRO), GYRO),
    "clock last, after an accuracy": ((GYRO, 2 + COUNT % 2, T), GYRO),
    "clock last": ((GYRO, T), GYRO),
    "a subject's number first": ((7 * ONES, T, GYRO), GYRO),
    "a packet counter after the clock": ((T, COUNT + 500, WHOLE), WHOLE),
    "two clocks": ((T, 1000 * T + 500_000.5, GYRO), GYRO),
    "an accuracy before the readings": ((T, 2 + (T > 0.4), GYRO), GYRO),
    "an id before whole readings": ((T, 5 * ONES, WHOLE), WHOLE),
    "biases after the readings": ((T, GYRO, 0.01 * GYRO), GYRO),
    "an x that rises, and biases": ((T, RISING, 0.01 * GYRO), RISING),
    "an x that stays zero, and the clock last": ((GYRO * [0, 1, 1], T), GYRO * [0, 1, 1]),
}


@pytest.mark.parametrize("name", PLACES)
def test_a_sensors_own_file_needs_no_header(load, name):
    columns, gyro = PLACES[name]
    samples, _ = load({"gyro.csv": table("", *columns), "acc.csv": table("", T, ACCEL)})
    assert_readings(samples, gyro=gyro, accel=ACCEL)


def test_a_sensors_file_with_no_header_may_have_no_clock(load):
    files = {"gyro.csv": table("", 2 + COUNT % 2, GYRO), "acc.csv": table("", ACCEL)}
    assert_readings(load(files, rate=100)[0], accel=ACCEL)


def test_a_lone_counter_in_a_sensors_file_is_its_clock(load):
    files = {"gyro.csv": table("", COUNT + 50, GYRO), "acc.csv": table("", COUNT + 50, ACCEL)}
    assert_readings(load(files, time_unit="10ms")[0], t=T + 0.5, accel=ACCEL)


def test_a_file_named_for_the_gyro_may_hold_the_whole_imu_if_no_other_is_a_sensors(load):
    files = {"gyro.csv": table("", T, ACCEL, GYRO / 3), "notes.txt": "-"}
    samples, report = load(files, topic="gyro")
    assert_readings(samples, gyro=GYRO / 3, accel=ACCEL)
    assert report.warnings["columns"].options == ("--gyro=5,6,7",)
