"""The accelerometer and magnetometer that go with a gyro: their source, gravity and sign."""

import re
from itertools import zip_longest

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq import ImuqError, integrate, read_track
from tests.readers.recordings import (
    ACCEL,
    COUNT,
    GRAVITY,
    GYRO,
    LINEAR,
    MAG,
    ONES,
    G,
    T,
    assert_readings,
    table,
    write,
)
from tests.tables import read

GYRO_FILE = {"gyro.csv": table("t,?", T, GYRO)}
SHAKING = 12 * np.cos(40 * T)[:, None] * [0.6, 0, 0.8]

# Gravity.


@pytest.mark.parametrize(
    ("files", "accel"),
    [
        pytest.param({"lin_acc": ("?", LINEAR)}, None, id="linear"),
        pytest.param({"lin_acc": ("?", SHAKING)}, None, id="linear and vigorous"),
        pytest.param({"lin_acc": ("?", ACCEL)}, ACCEL, id="called linear, yet with gravity"),
        pytest.param({"lin_acc": ("? (g)", ACCEL / G)}, ACCEL, id="the same in g"),
        pytest.param({"acc": ("? (m/s2)", SHAKING)}, SHAKING, id="not called linear"),
        pytest.param({"acc": ("?", 0 * ACCEL)}, None, id="all zero"),
        pytest.param({"gravity": ("?", GRAVITY)}, None, id="gravity alone"),
        pytest.param({"acc": ("?", ACCEL), "gravity": ("?", GRAVITY)}, ACCEL, id="whole"),
        pytest.param({"acc": ("?", LINEAR), "gravity": ("?", GRAVITY)}, ACCEL, id="small"),
        pytest.param(
            {"lin_acc": ("? (m/s2)", SHAKING), "gravity": ("?", GRAVITY)},
            GRAVITY + SHAKING,
            id="vigorous, with gravity apart",
        ),
        pytest.param(
            {"acc": ("? (g)", ACCEL / G), "gravity": ("? (m/s2)", GRAVITY)},
            ACCEL,
            id="whole, in another unit than gravity",
        ),
        pytest.param(
            {"acc": ("? (mg)", 1000 * LINEAR / G), "gravity": ("? (m/s2)", GRAVITY)},
            ACCEL,
            id="small, in another unit than gravity",
        ),
        pytest.param(
            {"lin_acc": ("?", LINEAR), "gravity": ("?", 0 * GRAVITY)}, None, id="gravity all zero"
        ),
    ],
)
def test_the_accelerometer_is_the_one_with_gravity_or_else_the_sum_of_two(load, files, accel):
    files = {f"{name}.csv": table(f"t,{axes}", T, v) for name, (axes, v) in files.items()}
    samples, _ = load(GYRO_FILE | files)
    assert_readings(samples, accel=accel)


def test_parts_in_one_table_are_added_in_one_unit(load):
    header = "t,g?,gravity ? (m/s2),linear acc ? (g)"
    samples, report = load(table(header, T, GYRO, GRAVITY, LINEAR / G), "walk.csv")
    assert_readings(samples, accel=ACCEL)
    assert report.facts["streams"] == "gyro from walk.csv; accel from gravity + linear acc"


def test_the_linear_acceleration_of_ros_holds_gravity(load):
    header = "t,angular_velocity.?,linear_acceleration.?,gravity.?"
    assert_readings(load(table(header, T, GYRO, ACCEL, GRAVITY))[0], accel=ACCEL)


def test_linear_acceleration_in_the_gyros_own_table_is_kept_as_it_is(load):
    files = {"imu.csv": table("t,g?,linear acc ? (m/s2)", T, GYRO, LINEAR), "notes.txt": "-"}
    assert_readings(load(files)[0], accel=LINEAR)


@pytest.mark.parametrize("extreme", [-1e300, 1e300])
def test_an_extreme_number_is_a_missing_reading(load, extreme):
    damaged = COUNT[:, None] == 9
    samples, _ = load(table("t,g?,a?", T, GYRO, np.where(damaged, extreme, ACCEL), form="{!r}"))
    assert_readings(samples, accel=np.where(damaged, np.nan, ACCEL))


def test_a_loggers_unit_is_used_though_the_readings_are_far_from_1_g(load):
    samples, _ = load(table("time,gF?,w?", T, 5 * ACCEL / G, GYRO))
    assert_readings(samples, accel=5 * ACCEL)


def test_linear_acceleration_alone_is_refused_for_fusion(tmp_path):
    files = {"imu.csv": table("t,g?", T, GYRO), "lin_acc.csv": table("t,?", T, LINEAR)}
    with pytest.raises(ImuqError, match=r"lin_acc\.csv holds acceleration with gravity taken out"):
        integrate(write(tmp_path, files), fuse="6d")


def test_an_accelerometer_option_overrides_the_other_files(load):
    files = {"gyro.csv": table("t,?,a,b,c", T, GYRO, ACCEL), "acc.csv": table("t,?", T, -ACCEL)}
    assert_readings(load(files, accel="a,b,c")[0], accel=ACCEL)


# --accel-from and --mag-from.


@pytest.mark.parametrize(
    "other",
    [
        pytest.param(table("t,a?", T, ACCEL), id="named columns"),
        pytest.param(table("t,?", T, ACCEL), id="bare axes"),
        pytest.param(table("", T, ACCEL, MAG), id="no header"),
        pytest.param(table("t,g?,a?", T, -GYRO, ACCEL), id="another log"),
        pytest.param(table("t,grav_?,lin_acc_?", T, GRAVITY, LINEAR), id="two parts"),
        pytest.param(
            {"gravity.csv": table("t,?", T, GRAVITY), "lin_acc.csv": table("t,?", T, LINEAR)},
            id="a folder",
        ),
    ],
)
def test_an_accelerometer_from_another_source_replaces_the_logs_own(load, tmp_path, other):
    path = str(write(tmp_path / "other", other))
    samples, report = load(table("t,g?,a?,m?", T, GYRO, -ACCEL, MAG), accel_from=path)
    assert_readings(samples, accel=ACCEL, mag=MAG)
    assert report.facts["streams"].startswith("gyro, mag from log; accel from ")


def test_a_named_stream_of_linear_acceleration_gets_the_recordings_gravity(load):
    files = {"b.csv": table("t,lin_acc_?", T, LINEAR), "gravity.csv": table("t,?", T, GRAVITY)}
    assert_readings(load(GYRO_FILE | files, accel_from="b")[0], accel=ACCEL)


def test_the_gyros_own_stream_may_be_named_for_the_accelerometer(load):
    files = {"gyro.csv": table("t,g?,a?", T, GYRO, ACCEL), "acc.csv": table("t,?", T, -ACCEL)}
    samples, report = load(files, accel_from="gyro")
    assert_readings(samples, accel=ACCEL)
    assert report.facts["streams"] == "gyro, accel from gyro.csv"


def test_an_accelerometer_may_come_on_standard_input(imuq, tmp_path):
    whole = write(tmp_path / "whole.csv", table("t,g?,a?", T, GYRO, ACCEL))
    write(tmp_path, GYRO_FILE)
    text = "\n".join([*table("t,a?", T, ACCEL), ""])
    imuq("integrate", "gyro.csv", "--accel-from", "-", "--fuse", "6d", stdin=text)
    expected = integrate(whole, fuse="6d")
    assert_allclose(read_track(tmp_path / "gyro.track.csv").q, expected.q, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "columns", "options"),
    [
        ("log.csv", (T, GYRO), {}),
        ("gyro.csv", (T, GYRO, 0.01 * GYRO), {}),
        ("log.csv", (ONES, GYRO, T), {"gyro": "2,3,4"}),
    ],
)
def test_a_gyro_with_no_header_is_joined_by_its_clock(load, tmp_path, name, columns, options):
    path = str(write(tmp_path / "other", table("t,?", T[::2], MAG[::2])))
    samples, _ = load(table("", *columns), name, mag_from=path, **options)
    assert_readings(samples, mag=np.where(COUNT[:, None] % 2, np.nan, MAG))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (table("t,m?", T, MAG), r"other has no accelerometer \(found: t, mx, my, mz\)"),
        ({"a.txt": "-", "b.txt": "-"}, r"other has no accelerometer \(found: a.txt, b.txt\)"),
        (table("t,lin_acc_?", T, LINEAR), "other holds acceleration with gravity taken out"),
    ],
    ids=["another sensor", "a folder", "linear"],
)
def test_a_named_source_without_an_accelerometer_is_refused(load, tmp_path, other, message):
    path = str(write(tmp_path / "other", other))
    with pytest.raises(ImuqError, match=message):
        load(table("t,g?", T, GYRO), accel_from=path)


# Signs.


def sensor_logger(**streams):
    """An export with the gyro and these streams."""
    return {
        f"{name}.csv": table("time,seconds_elapsed,?", 1e9 * T, T, values, form="{!r}")
        for name, values in ({"Gyroscope": GYRO} | streams).items()
    }


def in_parts(factor, gravity=GRAVITY):
    return sensor_logger(Gravity=factor * gravity, Accelerometer=factor * LINEAR)


def metadata(system, standardised="false"):
    return {"Metadata.csv": ["platform,standardisation", f"{system},{standardised}"]}


def watch(factor):
    header = "time,seconds_elapsed,rotationRate_?,gravity_?,acceleration_?"
    rows = table(header, 1e9 * T, T, GYRO, factor * GRAVITY, factor * LINEAR)
    return {"WristMotion.csv": rows, "Battery.csv": "-"}


def one_table(names, *parts):
    return table(f"t,{names}", T, GYRO, *parts)


SPLIT = "gyro_?,gravity_?,lin_acc_?"
IOS_SENSORLOG = table("t,accelerometerAcceleration?(G)", T, -ACCEL / G)
# The recording; which way its accelerometer points at rest; whether that has to be assumed.
SIGNS = {
    "Sensor Logger in g": (sensor_logger(AccelerometerUncalibrated=-ACCEL / G), "down", False),
    "the same in m/s²": (sensor_logger(AccelerometerUncalibrated=ACCEL), "up", False),
    "TotalAcceleration": (sensor_logger(TotalAcceleration=ACCEL), "up", False),
    "a watch in g": (watch(-1 / G), "down", False),
    "a watch in m/s²": (watch(1), "up", False),
    "iOS": (in_parts(-1) | metadata("iOS"), "down", False),
    "iOS standardised": (in_parts(1) | metadata("iOS", "True"), "up", False),
    "Android": (in_parts(1) | metadata("android"), "up", False),
    "single precision": (in_parts(1, GRAVITY.astype(np.float32)), "up", False),
    "double precision": (in_parts(-1), "down", True),
    "rotationRate and g": (one_table("rotationRate?,acc_?", -ACCEL / G), "down", True),
    "rotationRate and m/s²": (one_table("rotationRate?,acc_?", ACCEL), "up", True),
    "userAcceleration and g": (
        one_table("rotationRate?,gravity?,userAcceleration_?", -GRAVITY / G, -LINEAR / G),
        "down",
        False,
    ),
    "gravity apart in g": (one_table(SPLIT, -GRAVITY / G, -LINEAR / G), "down", True),
    "iOS SensorLog": (GYRO_FILE | {"acc.csv": IOS_SENSORLOG}, "down", False),
}


@pytest.mark.parametrize("name", SIGNS)
def test_a_phones_accelerometer_is_made_to_point_up(load, name):
    recording, way, assumed = SIGNS[name]
    samples, report = load(recording)
    assert_readings(samples, accel=ACCEL)
    assert f"points {way} at rest" in report.facts["platform"]
    assert ("platform" in report.hints) == assumed


@pytest.mark.parametrize("name", [name for name, (*_, assumed) in SIGNS.items() if assumed])
def test_the_option_in_the_hint_reverses_an_assumed_sign(load, name):
    (option,) = load(SIGNS[name][0])[1].hints["platform"].options
    samples, report = load(SIGNS[name][0], accel_scale=float(option.removeprefix("--accel-scale=")))
    assert_readings(samples, accel=-ACCEL)
    assert "platform" not in report.hints


@pytest.mark.parametrize(
    ("recording", "accel"),
    [
        (one_table(SPLIT, GRAVITY, LINEAR), ACCEL),
        (one_table(SPLIT, 1.05 * GRAVITY / G, 1.05 * LINEAR / G), 1.05 * ACCEL),
        (GYRO_FILE | {"acc.csv": table("t,?", T, GRAVITY / G)}, GRAVITY),
    ],
    ids=["gravity apart in m/s²", "gravity apart that is not 1", "whole in g"],
)
def test_other_accelerometers_keep_their_sign(load, recording, accel):
    samples, report = load(recording)
    assert_readings(samples, accel=accel)
    assert "platform" not in report.facts


def test_numbers_with_few_decimals_do_not_count_as_single_precision(load):
    gravity = np.round(GRAVITY * 16) / 16
    samples, report = load(in_parts(-1, gravity))
    assert_readings(samples, accel=gravity + LINEAR)
    assert "platform" in report.hints


def test_the_metadata_of_the_accelerometers_own_folder_gives_its_sign(tmp_path):
    android = write(tmp_path / "android", in_parts(1) | metadata("android"))
    ios = write(tmp_path / "ios", in_parts(-1) | metadata("ios"))
    mag = write(tmp_path / "mag.csv", table("t,?", T, MAG))
    for gyro, accel in (android, ios), (ios, android):
        samples, report = read(gyro, accel_from=str(accel), mag_from=str(mag))
        assert_readings(samples, accel=ACCEL, mag=MAG)
        assert "platform" not in report.hints


def test_metadata_may_lie_in_a_subfolder(load):
    samples, report = load({"export": in_parts(1) | metadata("android"), "notes.txt": "-"})
    assert_readings(samples, accel=ACCEL)
    assert "platform" not in report.hints


def test_metadata_beside_a_single_file_gives_its_sign(load, tmp_path):
    write(tmp_path, metadata("ios"))
    assert_readings(load(one_table(SPLIT, -GRAVITY, -LINEAR))[0], accel=ACCEL)


# Streams side by side in one table.


def side_by_side(*tables):
    blanks = ["," * rows[0].count(",") for rows in tables]
    return [
        ",".join(cells or blank for cells, blank in zip(row, blanks, strict=True))
        for row in zip_longest(*tables)
    ]


HALF_RATE = np.where(COUNT[:, None] % 2, np.nan, ACCEL)


@pytest.mark.parametrize(
    ("gyro", "accel"),
    [
        (table("time,g?", T, GYRO), table("time,a?", T[::2], ACCEL[::2])),
        (table("gyro ?,gyro time", GYRO, T), table("acc ?,acc time", ACCEL[::2], T[::2])),
        (table("t (s),g?", T, GYRO), table("t (s),a?", T[::2], ACCEL[::2])),
    ],
    ids=["clock before", "clock named and after", "clock with a unit"],
)
@pytest.mark.parametrize("step", [1, -1], ids=["gyro first", "gyro last"])
def test_each_sensor_has_the_clock_that_is_named_for_it_or_stands_before_it(
    load, gyro, accel, step
):
    samples, report = load(side_by_side(*[gyro, accel][::step]))
    assert_readings(samples, accel=HALF_RATE)
    assert re.fullmatch("gyro from log; accel from (ax|acc x), …", report.facts["streams"])


@pytest.mark.parametrize(
    ("clock", "options"),
    [
        pytest.param(1.1 * T, {}, id="stays within ten steps"),
        pytest.param(T + 5, {}, id="has another zero"),
        pytest.param(T // 0.5 * 0.5, {}, id="is coarse"),
        pytest.param(2 * T, {"time": 1}, id="--time"),
    ],
)
def test_a_second_clock_that_is_no_streams_leaves_the_rows_whole(load, clock, options):
    samples, report = load(table("time,g?,time,a?", T, GYRO, clock, ACCEL), **options)
    assert_readings(samples, accel=ACCEL)
    assert "streams" not in report.facts


def test_a_damaged_row_among_streams_side_by_side_is_named(load):
    rows = side_by_side(table("time,g?", T, GYRO), table("time,a?", T[::2], ACCEL[::2]))
    rows[60], rows[70] = "0.59,0.1", "Sensor restarted"
    found = load(rows)[1].warnings["bad rows"]
    assert "line 61 " in found.message
    assert found.count == 2
