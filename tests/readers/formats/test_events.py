"""Tables with a row for each event, a section for each sensor, or rows of several devices."""

import numpy as np
import pytest

from imuq import ImuqError
from tests.readers.recordings import (
    ACCEL,
    COUNT,
    GYRO,
    MAG,
    ONES,
    T,
    assert_readings,
    motion,
    table,
)


def events(form, t=T, **sensors):
    """A line for each reading, in the order of time. Each keyword is a label."""
    return [
        form.format(
            label=label, t=time, ms=round(1000 * time), xyz=",".join(map("{:.6f}".format, v))
        )
        for time, *readings in zip(t, *sensors.values(), strict=True)
        for label, v in zip(sensors, readings, strict=True)
    ]


def by_sensor(rows):
    return rows[::2] + rows[1::2]


BOTH = {"gyro": GYRO, "accel": ACCEL}
ROWS = events("{t},{label},{xyz}", **BOTH)
LETTERS = events("{t},{label},{xyz}", G=GYRO, A=ACCEL)
WHOLE_IMU = events("{label},{t},{xyz}", IMU=np.c_[GYRO, ACCEL], GPS=MAG)
TYPED = {
    "no header": ROWS,
    "no header, sensor by sensor": by_sensor(ROWS),
    "no header, and letters": LETTERS,
    "letters under a title, sensor by sensor": ["t,type,x,y,z", *by_sensor(LETTERS)],
    "words under any name, sensor by sensor": ["t,what,x,y,z", *by_sensor(ROWS)],
    "spaces": [row.replace(",", "  ") for row in ["t,sensor,x,y,z", *ROWS]],
    "the type last": ["t,x,y,z,sensor", *events("{t},{xyz},{label}", **BOTH)],
    "a device's name in each row": events("imu,{t},{label},{xyz}", **BOTH),
    "numbers in a comment above the header": [
        "# offsets,1,2,3",
        "t,sensor,z,y,x",
        *events("{t},{label},{xyz}", gyro=GYRO[:, ::-1], accel=ACCEL[:, ::-1]),
    ],
    "a line that names axes below the header": ["t,sensor,x,y,z", "# x,y,z,1", "x,y,z", *ROWS],
    "a header for each type, with the type second": [
        "t,gyro,z,y,x",
        "t,accel,x,y,z",
        *events("{t},{label},{xyz}", gyro=GYRO[:, ::-1], accel=ACCEL),
    ],
    "a header for each type, written twice": ["#gyro,t,x,y,z", "#accel,t,x,y,z"] * 2
    + events("{label},{t},{xyz}", **BOTH),
    "a header for each type, and a note on one": [
        "#gyro,t,x,y,z",
        "#gyro,new",
        "#accel,t,x,y,z",
        *events("{label},{t},{xyz}", **BOTH),
    ],
    "a type for the whole IMU": ["#IMU,t,gx,gy,gz,ax,ay,az", "#GPS,t,lat,lon,height", *WHOLE_IMU],
    "FMT lines with no instance": [
        "FMT, 9, 35, IMU, Qffffff, TimeMS,GyrX,GyrY,GyrZ,AccX,AccY,AccZ",
        *events("{label},{ms},{xyz}", IMU=np.c_[GYRO, ACCEL]),
    ],
    "lines too short to have a type": ["t,x,y,z,sensor", "0", *events("{t},{xyz},{label}", **BOTH)],
}


@pytest.mark.parametrize("name", TYPED)
def test_rows_are_sorted_by_their_type(load, name):
    samples, report = load(TYPED[name])
    assert_readings(samples, accel=ACCEL)
    assert "bad rows" not in report.warnings


def test_units_for_each_type_come_from_the_line_below_its_names(load):
    above = ["#GYR,time,x,y,z", "#GYR,ms,deg/s,deg/s,deg/s", "#ACC,time,x,y,z"]
    rows = events("{label},{ms},{xyz}", GYR=np.degrees(GYRO), ACC=ACCEL)
    samples, report = load([*above, *rows], gyro_unit=None)
    assert_readings(samples, accel=ACCEL)
    assert "deg/s (header)" in report.facts["gyro"]


def test_a_rate_in_a_comment_times_events_with_no_clock(load):
    rows = ["# Sample rate: 100 Hz", "sensor,x,y,z", *events("{label},{xyz}", gyro=GYRO)]
    assert_readings(load(rows)[0])


def test_a_time_of_day_counts_among_the_numbers_of_an_event(load):
    rows = events("00:00:{t:06.3f},{label},{xyz}", **BOTH)
    assert_readings(load(rows, time=1)[0], accel=ACCEL)


def test_types_that_begin_after_many_other_lines_are_found(load):
    fixes = [f"{k / 1000},fix,48.1,11.5,520.0" for k in range(400)]
    samples, _ = load(["t,sensor,x,y,z", *fixes, *ROWS[:40]])
    assert_readings(samples, T[:20], GYRO[:20], ACCEL[:20])


NOT_TYPED = {
    "a phase": (["t,gx,gy,gz,phase"], ["gyro test"] * 60 + ["accel test"] * 20),
    "a class": (["t,x,y,z,class"], ["G"] * 60 + ["A"] * 20),
    "a frame": (["t,x,y,z,frame"], ["imu"] * 80),
    "one word with no header": ([], ["accelerating"] * 80),
    "one note": (["t,x,y,z,note"], ["-"] * 79 + ["gyro"]),
    "Android's numbers beside a named gyro": (["t,gx,gy,gz,type"], [4] * 60 + [1] * 20),
    "numbers without Android's accelerometer": (["t,x,y,z,type"], [4] * 60 + [5] * 20),
    "Android's numbers under another name": (["t,x,y,z,floor"], [4] * 60 + [1] * 20),
}


@pytest.mark.parametrize("name", NOT_TYPED)
def test_a_label_that_is_no_type_leaves_the_table_whole(load, name):
    header, labels = NOT_TYPED[name]
    rows = map("{},{}".format, table("", T, GYRO), labels)
    samples, report = load([*header, *rows], gyro="2,3,4")
    assert_readings(samples)
    assert report.facts["format"].startswith("comma-separated table")


def test_a_line_that_names_two_sensors_holds_both(load):
    rows = map("{},gyro,{},accel,{}".format, T, table("", GYRO), table("", ACCEL))
    samples, report = load(["t,a,x,y,z,b,d,e,f", *rows], gyro="3,4,5", accel="7,8,9")
    assert report.facts["format"] == "comma-separated table"
    assert_readings(samples, accel=ACCEL)


def test_an_instance_field_numbers_ardupilots_sensors(load):
    rows = [
        "FMT, 9, 32, GYR, QBfff, TimeMS,I,GyrX,GyrY,GyrZ",
        *events("GYR,{ms},0,{xyz}", GYR=-GYRO),
        *events("GYR,{ms},1,{xyz}", GYR=GYRO),
    ]
    samples, report = load(rows)
    assert_readings(samples, gyro=-GYRO)
    assert "(GYR2)" in report.hints["two gyros"].message
    samples, report = load(rows, topic="GYR2")
    assert_readings(samples)
    assert "two gyros" not in report.hints


def test_ardupilots_second_gyro_has_the_second_accelerometer_and_the_first_compass(load):
    rows = [
        f"FMT, 9, 32, {s.upper()}, QBfff, TimeMS,I,{s}X,{s}Y,{s}Z" for s in ("Gyr", "Acc", "Mag")
    ]
    rows += events("{label},{ms},0,{xyz}", GYR=-GYRO, ACC=-ACCEL, MAG=MAG)
    rows += events("{label},{ms},1,{xyz}", GYR=GYRO, ACC=ACCEL, MAG=-MAG)
    assert_readings(load(rows, topic="GYR2")[0], accel=ACCEL, mag=MAG)


def test_a_text_log_without_sensors_is_refused(load):
    with pytest.raises(ImuqError, match="holds no gyro messages"):
        load(["FMT, 9, 23, GPS, Qfff, TimeUS,Lat,Lng,Alt", "GPS, 1, 48.1, 11.5, 520"])


def test_a_rare_label_is_damage_but_a_slower_second_gyro_is_a_stream(load):
    rare, slower = (events("{t},gyro2,{xyz}", t=T[::n], gyro=GYRO[::n]) for n in (80, 10))
    assert_readings(load(["t,sensor,x,y,z", *ROWS, *rare])[0], accel=ACCEL)
    with pytest.raises(ImuqError, match=r"several gyros \(gyro, gyro2\)"):
        load(["t,sensor,x,y,z", *ROWS, *slower])


def test_types_after_the_first_64_are_passed_over(load, in_chunks):
    in_chunks(2000)
    others = [f"0,mag{n},1,2,3" for n in range(63)]
    gyro, accel = ROWS[::2], ROWS[1::2]
    samples, _ = load(["t,sensor,x,y,z", *gyro[:9], *others, *accel, *gyro[9:]])
    assert samples.accel is None
    assert len(samples) == len(T)


@pytest.mark.parametrize("chunk", [1500, 10**6])
def test_events_keep_their_line_numbers(load, in_chunks, chunk):
    in_chunks(chunk)
    rows = ["t,sensor,x,y,z", *ROWS]
    rows[101], rows[141] = "0.5,gyro,0.1", "0.7.0,gyro,a,b,c"
    samples, report = load(rows)
    assert samples.lines.tolist() == [n for n in range(2, 162, 2) if n not in (102, 142)]
    assert "line 102 " in report.warnings["bad rows"].message
    assert report.warnings["bad rows"].count == 2


@pytest.mark.parametrize(("cut", "kept"), [(0, 80), (2, 79)])
def test_a_last_event_is_compared_with_those_of_its_own_type(load, cut, kept):
    rows = events("{t},{label},{xyz}", accel=np.rint(ACCEL), gyro=GYRO)
    text = "\n".join(["t,sensor,x,y,z", *rows]).replace(".000000", "")
    samples, report = load(text[: len(text) - cut])
    assert len(samples) == kept
    assert ("line 161, the last, is cut short" in str(report.warnings.get("cut line"))) == bool(cut)


def test_a_last_event_that_is_the_first_of_its_type_is_not_reported_as_cut(load):
    _, report = load("\n".join(["t,sensor,x,y,z", *ROWS, "0.79,mag,1.5,2.5,3.5"]))
    assert "cut line" not in report.warnings
    assert report.facts["streams"].endswith("mag from mag")


# Sections.


def test_a_section_is_named_for_its_gyro_or_else_its_first_sensor(load):
    rows = [*table("t,mag ?", T, MAG), *table("t,acc ?,gyro ?", T, ACCEL, GYRO)]
    samples, report = load(rows)
    assert_readings(samples, accel=ACCEL, mag=MAG)
    assert samples.lines.tolist() == list(range(83, 163))
    assert report.facts["streams"] == "gyro, accel from gyro; mag from mag"


def test_sections_may_be_named_by_their_units_alone(load):
    samples, report = load([*table("t,? (m/s2)", T, ACCEL), *table("t,? (rad/s)", T, GYRO)])
    assert_readings(samples, accel=ACCEL)
    assert report.facts["streams"] == "gyro from gyro; accel from accel"


@pytest.mark.parametrize("text", ["Sensor restarted", "speed,heading,size,lap", "t,x,y"])
def test_text_that_is_no_header_of_a_sensor_does_not_end_a_section(load, text):
    rows = [*table("t,acc ?", T, ACCEL), *table("t,gyro ?", T, GYRO)]
    rows.insert(120, text)
    assert_readings(load(rows)[0], accel=ACCEL)


def test_a_repeated_header_starts_no_section(load):
    rows = table("t,gyro ?", T, GYRO)
    samples, report = load([*rows[:40], rows[0], *rows[40:]])
    assert_readings(samples)
    assert report.facts["format"] == "comma-separated table"


# Devices in one table.


def with_ids(name, ids):
    rows = table("", *motion(len(ids)))
    return [f"t,gx,gy,gz,{name}", *map("{},{}".format, rows, ids)]


@pytest.mark.parametrize(
    ("name", "ids", "listed"),
    [
        ("id", COUNT % 2, "0, 1"),
        ("id", COUNT // 20 % 2, "0, 1"),
        ("address", ["b", "a", "c", "a"] * 20, "a, b, c"),
        ("device", ["a"] * 60 + ["b"] * 20, "a, b"),
        ("device", ["a"] * 1000 + ["b"] * 20, "a, b"),
    ],
)
def test_rows_of_several_devices_are_refused(load, name, ids, listed):
    with pytest.raises(ImuqError, match=rf"several sensors \({name}: {listed}\)"):
        load(with_ids(name, ids))


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        pytest.param("id", COUNT // 60, id="a label that seldom changes"),
        pytest.param("id", np.arange(160) % 40, id="a counter"),
        pytest.param("device", ["a"] * 40 + ["q", "q"] + ["a"] * 38, id="two damaged names"),
        pytest.param("device", [1, 1, 1, ""] * 20, id="blanks"),
        pytest.param("phase", COUNT % 2, id="no name of a device"),
    ],
)
def test_an_id_column_with_no_second_device_is_ignored(load, name, ids):
    assert_readings(load(with_ids(name, ids))[0], *motion(len(ids)))


def test_rows_with_no_gyro_are_no_second_device(load):
    rows = events("{t},{label},{xyz}", a=np.c_[np.nan * GYRO, ACCEL], g=np.c_[GYRO, np.nan * ACCEL])
    assert_readings(load(["t,id,gx,gy,gz,ax,ay,az", *rows])[0], accel=ACCEL)


@pytest.mark.parametrize("ids", [(7, 8), ("left", "right")], ids=str)
def test_a_topic_picks_a_devices_rows_and_still_names_damaged_ones(load, ids):
    rows = with_ids("id", ids * 40)
    rows[41] = "0.4,0.1"
    samples, report = load(rows, topic=str(ids[1]))
    assert_readings(samples, T[1::2], GYRO[1::2])
    assert "line 42 " in report.warnings["bad rows"].message


def test_a_topic_may_name_a_device_that_starts_late(load):
    t, gyro = motion(1040)
    samples, _ = load(with_ids("device", ["a"] * 1020 + ["b"] * 20), topic="b")
    assert_readings(samples, t[1020:], gyro[1020:])


def test_a_topic_is_matched_in_the_first_column_that_holds_it(load):
    rows = table("t,type,node,instance,g?", T, 5 * ONES, COUNT % 2, 1 - COUNT % 2, GYRO)
    assert_readings(load(rows, topic="0")[0], T[::2], GYRO[::2])


def test_a_devices_rows_are_picked_in_every_chunk(load, in_chunks):
    in_chunks(50_000)
    t, gyro = motion(12_000)
    assert_readings(load(with_ids("id", [1, 2] * 6000), topic="1")[0], t[::2], gyro[::2])


def test_a_stream_with_no_ids_is_joined_to_the_chosen_device(load):
    files = {"gyro.csv": with_ids("id", COUNT % 2), "acc.csv": table("t,?", T[::2], ACCEL[::2])}
    assert_readings(load(files, topic="0")[0], T[::2], GYRO[::2], ACCEL[::2])
