"""Which of a recording's streams is the gyro's, and which others go with it."""

import pytest

from imuq import ImuqError
from tests.readers.recordings import ACCEL, GYRO, MAG, T, assert_readings, table
from tests.tables import read

RIGHT, WRONG = table("t,g?", T, GYRO), table("t,g?", T, -GYRO)
NO_GYRO = table("t,latitude,longitude,height", T, MAG)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("gyro.txt", "imu.csv"),
        ("walk.gyro", "imu.csv"),
        ("imu.txt", "a.csv"),
        ("walk.csv", "a.txt"),
        ("gyro_calibrated.csv", "gyro_raw.csv"),
        ("gyroscope_sensor.csv", "gyro_uncal.csv"),
        ("gyroscope_sensor.csv", "gyro_filtered.csv"),
        ("gyro_data_raw.csv", "gyro_data.csv"),
        ("a_sensor_combined_0.csv", "a_sensor_gyro_0.csv"),
        ("a/b/c/walk.txt", "a/b/c/d/gyro.csv"),
        ("walk.txt", ".cache/gyro.csv"),
        ("walk.txt", "._gyro.csv"),
        ("walk.txt", "gyro.track.csv"),
        ("walk.txt", "gyro.md"),
        ("gyro test/imu.txt", "gyro test/a.txt"),
    ],
)
def test_the_best_named_file_of_a_folder_is_read_as_the_gyros(load, right, wrong):
    samples, report = load({right: RIGHT, wrong: WRONG, "gps.csv": NO_GYRO})
    assert_readings(samples)
    assert report.facts["streams"] == f"gyro from {right}"


@pytest.mark.parametrize(
    "topic", ["b/Left.csv.gz", "/b/Left.csv.gz", "Left.csv.gz", "Left", "left"]
)
def test_a_topic_may_omit_the_folder_the_suffix_and_capitals(load, topic):
    samples, report = load({"b/Left.csv.gz": RIGHT, "a/Right.csv": WRONG}, topic=topic)
    assert_readings(samples)
    assert "two gyros" not in report.hints


def test_a_topic_may_name_the_only_file(load):
    assert_readings(load({"walk.csv": RIGHT}, topic="walk")[0])


def test_a_folder_of_one_file_is_read_as_that_file(load):
    samples, report = load({"walk.csv": RIGHT})
    assert_readings(samples)
    assert "streams" not in report.facts


@pytest.mark.parametrize(
    ("content", "topic", "message"),
    [
        ({"a.csv": RIGHT, "b.csv": WRONG}, None, r"several gyros \(a.csv, b.csv\)"),
        ({"gyro1.csv": RIGHT, "gyro2.csv": ""}, None, r"several gyros \(gyro1.csv, gyro2.csv\)"),
        ({"a/i.csv": RIGHT, "b/i.csv": WRONG}, "i", r"device i \(found: a/i.csv, b/i.csv\)\. Cho"),
        ({"a.csv": RIGHT, "b.csv": NO_GYRO}, "c", r"device c \(found: a.csv, b.csv\)\. Choose"),
        (RIGHT, "c", r"no stream or device c\. Drop --topic"),
        ({"a.csv": NO_GYRO, "b.csv": NO_GYRO}, None, "holds a.csv, b.csv, and none names a gyro"),
        ({"gyro.csv": "", "b.csv": NO_GYRO}, None, "gyro.csv is empty"),
        ({"a.csv": "", "b.csv": ""}, None, r"no gyro data \(found: a.csv, b.csv\)"),
        ({"acc.csv": NO_GYRO, "mag.csv": NO_GYRO}, None, r"no gyro data \(found: acc.csv, mag"),
        ({}, None, r"no gyro data \(found: no sensors\)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_recording_without_one_clear_gyro_is_refused(load, content, topic, message):
    with pytest.raises(ImuqError, match=message):
        load(content, topic=topic)


def test_the_gyro_option_applies_to_the_only_table(load):
    assert_readings(load({"a.csv": table("t,a,b,c", T, GYRO), "b.csv": ""}, gyro="a,b,c")[0])


@pytest.mark.parametrize(
    ("gyro", "own", "other"),
    [
        ("left_gyro.csv", "left_accelerometer.csv", "right_acc.csv"),
        ("left/gyro.csv", "left/accelerometer.csv", "acc.csv"),
        ("gyro.csv", "accelerometer.csv", "acc2.csv"),
        ("gyro.csv", "accelerometer_total.csv", "acc.csv"),
        ("gyro.csv", "accelerometer.csv", "acc_raw.csv"),
        ("gyro.csv", "accelerometer_raw.csv", "lin_acc.csv"),
    ],
)
def test_the_accelerometer_is_the_stream_whose_name_is_nearest_the_gyros(load, gyro, own, other):
    files = {gyro: RIGHT, own: table("t,?", T, ACCEL), other: table("t,?", T, -ACCEL)}
    assert_readings(load(files)[0], accel=ACCEL)


def test_files_that_name_no_sensor_are_used_only_if_no_name_gives_the_gyro(load):
    accel = {"b.csv": table("t,a?", T, ACCEL)}
    assert_readings(load({"gyro.csv": RIGHT} | accel, "named")[0])
    assert_readings(load({"a.csv": RIGHT} | accel, "unnamed")[0], accel=ACCEL)


def test_a_stream_that_could_be_either_devices_is_left_out(load):
    files = {"left_gyro.csv": RIGHT, "right_gyro.csv": WRONG, "acc.csv": table("t,?", T, ACCEL)}
    assert_readings(load(files, topic="left_gyro")[0])


@pytest.mark.parametrize(("name", "sign"), [("imu.csv", 1), ("gyro.csv", -1)])
def test_own_columns_come_before_other_files_unless_the_file_is_named_for_the_gyro(
    load, name, sign
):
    files = {name: table("t,g?,a?", T, GYRO, ACCEL), "acc.csv": table("t,?", T, -ACCEL)}
    assert_readings(load(files)[0], accel=sign * ACCEL)


def test_the_summary_names_one_stream_for_all_its_sensors(load):
    _, report = load({"imu.csv": table("t,g?,a?,m?", T, GYRO, ACCEL, MAG), "gps.csv": NO_GYRO})
    assert report.facts["streams"] == "gyro, accel, mag from imu.csv"


@pytest.mark.parametrize("content", ["", b"PK\x03\x04"])
def test_an_unreadable_file_of_another_sensor_is_left_out_with_a_hint(load, content):
    samples, report = load({"gyro.csv": RIGHT, "acc.csv": content, "mag.csv": table("t,?", T, MAG)})
    assert_readings(samples, mag=MAG)
    assert "acc.csv" in report.hints["stream"].message


def test_an_empty_standard_input_is_refused(imuq):
    assert "standard input is empty" in imuq("integrate", "-", stdin=b"", status=1).stderr


def test_a_closed_standard_input_matters_only_if_it_is_read(load, monkeypatch):
    monkeypatch.setattr("sys.stdin", None)
    assert_readings(load(RIGHT)[0])
    with pytest.raises(ImuqError, match="Standard input is closed"):
        read("-")


@pytest.mark.parametrize("other", [{"metadata.yaml": "a: 1"}, {"map.db3": ""}])
def test_a_folder_is_a_bag_only_with_both_metadata_and_storage(load, other):
    assert_readings(load({"gyro.csv": RIGHT} | other)[0])
