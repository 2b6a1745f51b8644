"""Labelled text: the stock sketches' lines, and those that people write."""

import numpy as np
import pytest

from imuq.readers.protocols import DECODERS, detect
from tests.serial_streams import Decoded

# What a sketch prints for a gyro of (1.5, -2, 3), and the units that can be read from it.
SAMPLES = [
    (
        "Acceleration X: 0.12, Y: -0.34, Z: 9.81 m/s^2\nRotation X: 1.50, Y: -2.00, Z: 3.00 rad/s\n"
        "Temperature: 24.50 degC\n",
        "rad/s",
        "m/s2",
    ),
    ("Rotation X: 1.50, Y: -2.00, Z: 3.00 deg/s", "deg/s", None),
    ("AccelX:0.12,AccelY:-0.34,AccelZ:9.81, GyroX:1.50,GyroY:-2.00,GyroZ:3.00", "rad/s", "m/s2"),
    ("a/g:\t-70\t178\t16144\t1.5\t-2\t3", "counts", "counts"),
    (
        "Scaled. Acc (mg) [ -00012.21,  00034.18,  01001.95 ], Gyr (DPS) [  00001.50, -00002.00,  "
        "00003.00 ], Mag (uT) [ -00020.10,  00005.25,  00040.35 ], Tmp (C) [  00024.50 ]",
        "deg/s",
        "mg",
    ),
    (
        "Raw:100,-284,8200,9,-18,0,-201,52,403\n"
        "Uni:0.12,-0.34,9.81,1.5000,-2.0000,3.0000,-20.10,5.25,40.35",
        "rad/s",
        "m/s2",
    ),
    ("Raw: 0.1, 0.2, 9.8, 1.5, -2, 3, 20, 5, 40\nOrientation: 1.0, 2.0, 3.0", "deg/s", "m/s2"),
    (">gx:1.5\n>gy:-2\n>gz:3e0\n>state:idle|t\n>path:1:2|xy", "", None),
    (">gx:1.5§deg/s|np\n>gy:-2§deg/s|np\n>gz:3§deg/s|np", "deg/s", None),
    (">ax:0§g\n>ay:0§g\n>az:1§g\n>gyro_x:1.5\n>gyro_y:-2\n>gyro_z:3", "", "g"),
    (">gx:1.5,gy:-2,gz:3", "", None),
    ("aX = 0.1 | aY = 0.2 | aZ = 9.8 | tmp = 25.1 | gX = 1.5 | gY = -2 | gZ = 3", "", ""),
    ("ax=0g ay=0g az=1g gx=1.5dps gy=-2dps gz=3dps", "deg/s", "g"),
    ("Accel (g): 0, 0, 1  Gyro (°/s): 1.5, -2, 3", "deg/s", "g"),
    ("Gyro 1.5 -2 3\nGyro bias 0.1 0.1 0.1\nLinear acceleration 0 0 0", "", None),
    ('{"gyro": {"x": 1.5, "y": -2, "z": 3}}', "", None),
    ("A: 0, 0, 1 G: 1.5, -2, 3", "", ""),
    ("Gyroscope:\n X = 1.5\n Y = -2\n Z = 3\nAccelerometer:\n X = 0\n Y = 0\n Z = 1", "", ""),
    (
        "\nAccelerometer:\n X1 = 0.01\n Y1 = 0.02\n Z1 = 1.00\n\nGyroscope:\n X1 = 1.5\n Y1 = -2\n"
        " Z1 = 3\n\nThermometer:\n Degrees C1 = 24.5\n Degrees F1 = 76.1",
        "deg/s",
        "g",
    ),
    ("A X: 0 Y: 0 Z: 1 G X: 1.5 Y: -2 Z: 3", "", ""),
    ("Drehrate X: 1.5 Y: -2 Z: 3 degrees per second", "deg/s", None),
    ("AcX = 1 | AcY = 2 | AcZ = 3 | Tmp = 25 | GyX = 1.5 | GyY = -2 | GyZ = 3", "", ""),
    ("Acceleration (x,y,z): (0.1, 0.2, 9.8)\nGyro: (1.5, -2, 3)", "", ""),
    ("Raw gyro: 1.5, -2, 3", "counts", None),
]
START_UP = "MPU6050 Found!\nGyro range set to: +- 500 deg/s\n\t-12\t34\t56\t7\t8\t9\n"


def stream(text):
    return text.replace("\n", "\r\n").encode()


def names(sensor, unit):
    return [] if unit is None else [f"{sensor} {a} ({unit})".removesuffix(" ()") for a in "xyz"]


@pytest.mark.parametrize(("sample", "gyro_unit", "accel_unit"), SAMPLES)
def test_each_sketchs_lines_give_the_gyro_and_the_stated_units(sample, gyro_unit, accel_unit):
    data = stream(START_UP + f"{sample}\n" * 5)
    got = Decoded("labelled", data)
    assert detect(data) == "labelled"
    assert got["gyro "][:, :3].tolist() == [[1.5, -2, 3]] * 5
    assert [n for n in got.header.names if n.startswith("gyro ")] == names("gyro", gyro_unit)
    accel = [name.replace("²", "2") for name in got.header.names if name.startswith("accel")]
    assert accel == names("accel", accel_unit)
    assert "MPU6050 Found!" in got.header.preamble and not got.dropped


def rounds(count):
    return [f">g{axis}:{n}\n" for n in range(count) for axis in "xyz"]


def test_a_stream_joined_in_mid_sample_does_not_mix_samples():
    got = Decoded("labelled", stream("".join(rounds(6)[1:])))
    assert got["gyro"].tolist() == [[n] * 3 for n in range(1, 6)]


@pytest.mark.parametrize("damage", ["", ">gy:4\xff\n", ">gy:4>gz:4\n"])
def test_a_damaged_line_loses_its_own_sample_only(damage):
    lines = rounds(7)
    lines[13] = damage
    got = Decoded("labelled", stream("".join(lines)))
    assert got["gyro"].tolist() == [[n] * 3 for n in (0, 1, 2, 3, 5, 6)]
    assert got.dropped == 1


def test_a_sample_comes_out_with_its_last_line():
    decoder = DECODERS["labelled"]("device")
    decoder.feed(stream("".join(rounds(30))))
    assert [len(decoder.feed(stream(line)) or ()) for line in rounds(1)] == [0, 0, 1]


def test_teleplot_lines_with_several_timed_points_give_a_row_for_each():
    text = "".join(
        f">g{axis}:{1627551892400 + 20 * n}:{n};{1627551892410 + 20 * n}:{n}.5\n"
        for n in range(4)
        for axis in "xyz"
    )
    got = Decoded("labelled", stream(text))
    assert got["time (ms)"].ravel().tolist() == list(range(1627551892400, 1627551892480, 10))
    assert got["gyro z"].ravel().tolist() == np.arange(0, 4, 0.5).tolist()


def test_status_messages_and_restarts_are_not_damage():
    sample = "Uni:0.12,-0.34,9.81,1.5000,-2.0000,3.0000,-20.10,5.25,40.35\n"
    status = "Cal1:1,2,3,4,5,6,7,8,9,10\nWaiting for data\n" + START_UP
    got = Decoded("labelled", stream(sample * 4 + status + sample * 2))
    assert (len(got), got.dropped) == (6, 0)


def test_an_overflow_is_a_missing_value():
    got = Decoded("labelled", stream("gx:1 gy:2 gz:3\n" * 3 + "gx:ovf gy:2 gz:nan\n"))
    assert np.isnan(got["gyro"][-1]).tolist() == [True, False, True]


def test_unknown_labels_become_column_names():
    data = stream("p:1,q:2,r:3\n" * 25)
    assert detect(data) == "labelled"
    assert Decoded("labelled", data).header.names[:3] == ("p", "q", "r")


@pytest.mark.parametrize(("ending", "count"), [("gz:3.25", 5), ("gz:3.2", 4), ("gz:3", 4)])
def test_a_last_line_with_no_line_end_counts_only_if_it_has_all_its_decimals(ending, count):
    got = Decoded(
        "labelled", stream("gx:1.00 gy:2.00 gz:-13.50\n" * 4 + "gx:1.00 gy:2.00 " + ending)
    )
    assert len(got) == count


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("millis:1200", ["time (ms)"]),
        ("t=12 ms", ["time (ms)"]),
        ("1200 ms", ["time (ms)"]),
        ("time (us): 12", ["time (us)"]),
        ("timestamp: 12", ["time"]),
        ("dt: 4 ms", ["dt"]),
        ("time step: 4", ["time step"]),
        ("Lap times: 1, 2", ["Lap times 1", "Lap times 2"]),
        ("Temp: 24 degC", ["Temp"]),
        ("Sys=3 Gyro=3 Accel=1", ["Sys", "Gyro status", "Accel status"]),
        ("Mag (uT): 1, 2, 3", ["mag x", "mag y", "mag z"]),
        ("Euler X: 1 Y: 2 Z: 3", ["Euler x", "Euler y", "Euler z"]),
        ("Quat: 1, 0, 0, 0", ["Quat 1", "Quat 2", "Quat 3", "Quat 4"]),
        ("Gyro angles: 1, 2, 3", ["Gyro angles 1", "Gyro angles 2", "Gyro angles 3"]),
        ("World accel: 1, 2, 3", ["World accel 1", "World accel 2", "World accel 3"]),
        ("Linear accel: 1, 2, 3", ["Linear accel 1", "Linear accel 2", "Linear accel 3"]),
    ],
)
def test_other_numbers_on_the_line_become_columns_named_by_their_labels(text, columns):
    got = Decoded("labelled", stream(f"{text} gx:1 gy:2 gz:3\n" * 3))
    assert got.header.names[:-1] == (*columns, *names("gyro", ""))


@pytest.mark.parametrize("text", ["1200", "3.9 g"])
def test_a_number_with_no_label_is_no_clock_without_a_unit_of_time(text):
    got = Decoded("labelled", stream(f"{text} gx:1 gy:2 gz:3\n" * 3))
    assert not any(name.startswith("time") for name in got.header.names)


def test_the_first_of_two_times_on_a_line_is_the_clock():
    text = "".join(f"time:{10 * n} gx:1 gy:2 gz:3 loop time:4\n" for n in range(3))
    assert Decoded("labelled", stream(text))["time"].ravel().tolist() == [0, 10, 20]


def test_a_unit_of_time_after_a_sensor_is_not_its_unit():
    got = Decoded("labelled", stream("Gyro: 1, 2, 3 ms\n" * 3))
    assert list(got.header.names[:3]) == names("gyro", "")


def test_a_unit_is_read_before_the_next_sensors_x():
    got = Decoded("labelled", stream("Gyro X: 1 Y: 2 Z: 3 dps X: 4 Y: 5 Z: 6 g\n" * 3))
    assert got["gyro"].tolist() == [[1, 2, 3]] * 3


@pytest.mark.parametrize("line", [">gx:9|t", ">gx:9:9|xy", ">gx:9:9:9", ">gx:idle"])
def test_teleplot_lines_that_are_no_readings_are_passed_over(line):
    lines = rounds(5)
    lines.insert(13, line + "\n")
    got = Decoded("labelled", stream("".join(lines)))
    assert (got["gyro"].tolist(), got.dropped) == ([[n] * 3 for n in range(5)], 0)


def test_teleplot_takes_the_time_from_gyro_x():
    text = "".join(f">gx:{n}0:1\n>gy:{n}1:2\n>gz:{n}2:3\n" for n in range(1, 4))
    assert Decoded("labelled", stream(text))["time"].ravel().tolist() == [10, 20, 30]


def test_the_preamble_is_the_latest_text_above_the_first_sample():
    above = "Scanning\n" * 150 + "Gyro range set to: +- 500 deg/s\n"
    got = Decoded("labelled", stream(above + "gx:1 gy:2 gz:3\n" * 3))
    assert got.header.preamble[-2:] == ("Scanning", "Gyro range set to: +- 500 deg/s")


def test_a_slower_sensor_joins_the_next_sample_and_other_lines_do_not():
    sample = "Gyro: 1, 2, 3\n"
    between = "Mag: 4, 5, 6\nBattery: 3.9\nAccel: 7, 8, 9 Temp: 20\n"
    got = Decoded("labelled", stream(sample * 4 + between + sample * 2))
    assert set(got.header.names[:-1]) == {*names("mag", ""), *names("gyro", "")}
    assert np.isnan(got["mag"]).all(axis=1).tolist() == [True] * 4 + [False, True]
    assert (got["mag"][4].tolist(), got.dropped) == ([4, 5, 6], 0)


@pytest.mark.parametrize(
    ("damage", "dropped", "lost"),
    [
        ("Temp:24 gx:1 gy\n", 1, 1),
        ("Temp:24 g\n", 1, 1),
        ("Temp:24 gx:1 g\xffy:2 gz:3\n", 1, 1),
        ("Temp:24 gx:-Temp:24 gx:1 gy:2 gz:3\n", 1, 2),
        ("\x00\x07\n", 1, 0),
        ("Restarting\n", 0, 0),
    ],
)
def test_a_damaged_sample_of_one_line_is_counted_and_later_ones_keep_their_numbers(
    damage, dropped, lost
):
    sample = "Temp:24 gx:1 gy:2 gz:3\n"
    got = Decoded("labelled", stream(sample * 3 + damage + sample))
    assert (got.places, got.dropped) == ([0, 1, 2, 3 + lost], dropped)


@pytest.mark.parametrize(
    ("damage", "dropped", "lost"),
    [
        ("A: 0, 0, 1\nTemp: 24\n", 1, 1),
        ("A: 0, 0, 1\nG: 1, \x002, 3\nTemp: 24\n", 1, 1),
        ("A: 0, 0, 1\nG: 1, 2\nTemp: 24\n", 1, 1),
        ("A: 0, 0, 1\nG: 1, 2A: 0, 0, 1\nG: 1, 2, 3\nTemp: 24\n", 1, 1),
        ("A: 0, 0A: 0, 0, 1\nG: 1, 2, 3\nTemp: 24\n", 1, 1),
        ("A: 0, 0, 1\nG: 1, 2, 3\n", 0, 0),
        ("A: 0, 0\nG: 1, 2, 3\nTemp: 24\n", 0, 0),
    ],
)
def test_a_sample_of_several_lines_is_lost_only_with_its_gyro(damage, dropped, lost):
    sample = "A: 0, 0, 1\nG: 1, 2, 3\nTemp: 24\n"
    got = Decoded("labelled", stream(sample * 3 + damage + sample))
    count = 4 + damage.count("G: 1, 2, 3")
    assert (got.places, got.dropped) == ([0, 1, 2, *range(3 + lost, count + lost)], dropped)


def test_a_last_sample_needs_its_gyro_line_and_no_more():
    sample = "G: 1, 2, 3\nTemp: 24\n"
    assert len(Decoded("labelled", stream(sample * 3 + "G: 1, 2, 3\n"))) == 4
