"""Every kind of recording gives the same samples. All are written here, from simulated readings."""

import json
import zipfile
from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from matio import save_to_mat
from numpy.testing import assert_allclose
from scipy.io import savemat

import imuq
from imuq.errors import ImuqError
from imuq.readers.formats import containers, files
from imuq.units import GRAVITY
from tests.tables import lines, read, save, wobble

T, GYRO = wobble(300)
UP = np.round(GRAVITY * np.column_stack([0.6 * np.sin(T), 0.6 * np.cos(T), 0.8 + 0 * T]), 6)
LINEAR = np.round(0.3 * GYRO[:, ::-1], 6)
ACCEL, MAG = UP + LINEAR, np.round(30 + 5 * GYRO, 6)
ROWS = {"gyro": slice(None), "accel": slice(0, None, 2), "mag": slice(0, None, 5)}
STREAMS = {
    "gyro": (T, GYRO),
    "accel": (T[ROWS["accel"]] + 0.002, ACCEL[ROWS["accel"]]),
    "mag": (T[ROWS["mag"]] + 0.001, MAG[ROWS["mag"]]),
}
EVENTS = sorted((t, name, *v) for name, own in STREAMS.items() for t, v in zip(*own, strict=True))
UNIX = 1_700_000_000


def assert_joined(path, sensors=("accel", "mag"), every_row=False, **options):
    samples, report = read(path, **{"gyro_unit": "rad/s"} | options)
    assert_allclose(samples.t - samples.t[0], T, atol=1e-6)
    assert_allclose(samples.gyro, GYRO, atol=1e-6)
    for sensor in sensors:
        rows = slice(None) if every_row else ROWS[sensor]
        expected = np.full((len(T), 3), np.nan)
        expected[rows] = {"accel": ACCEL, "mag": MAG}[sensor][rows]
        assert_allclose(getattr(samples, sensor), expected, atol=1e-4)
    assert not {"bad rows", "bad accelerometer rows", "accelerometer stream"} & {*report.warnings}
    return report


def folder(path, members):
    for name, content in members.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        save(path / name, content)
    return path


def zipped(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(
                name, content if isinstance(content, bytes) else "\n".join([*content, ""])
            )
    return path


def phyphox(name, unit, t, values):
    return lines(t, values, header=",".join(["Time (s)", *(f"{name} {a} ({unit})" for a in "xyz")]))


def sensor_logger(t, values):
    rows = zip(t.tolist(), values.tolist(), strict=True)
    body = [f"{UNIX * 10**9 + round(t * 1e9)},{t},{z},{y},{x}" for t, (x, y, z) in rows]
    return ["time,seconds_elapsed,z,y,x", *body]


def android(t, values, extra=""):
    rows = zip(t.tolist(), values.tolist(), strict=True)
    return [
        "# Created at noon",
        *(f"{t * 1e9 + 5e12:.0f} {x} {y} {z}{extra}" for t, (x, y, z) in rows),
    ]


def metadata(platform, standardised):
    return ["version,device name,platform,standardisation", f"3,phone,{platform},{standardised}"]


PHYPHOX = {
    "Gyroscope.csv": phyphox("Gyroscope", "rad/s", *STREAMS["gyro"]),
    "Accelerometer.csv": phyphox("Acceleration", "m/s^2", *STREAMS["accel"]),
    "Linear Acceleration.csv": phyphox("Linear Acceleration", "m/s^2", T, LINEAR),
    "Magnetometer.csv": phyphox("Magnetic field", "µT", *STREAMS["mag"]),
    "meta/time.csv": ["event,time"],
}
HALF = ROWS["accel"]
PHONE = {
    "Gyroscope.csv": sensor_logger(T, GYRO),
    "Magnetometer.csv": sensor_logger(*STREAMS["mag"]),
}


def split(sign):
    parts = {"Accelerometer.csv": LINEAR, "Gravity.csv": UP}
    return PHONE | {name: sensor_logger(T[HALF], sign * v[HALF]) for name, v in parts.items()}


FOLDERS = {
    "phyphox": PHYPHOX,
    "in a subfolder": {f"gyro test/{name}": text for name, text in PHYPHOX.items()},
    "Android": split(1) | {"TotalAcceleration.csv": sensor_logger(*STREAMS["accel"])},
    "Android by its metadata": split(1) | {"Metadata.csv": metadata("android", "false")},
    "Android by its precision": split(1)
    | {"Gravity.csv": sensor_logger(T[HALF], UP[HALF].astype(np.float32))},
    "one name for clocks in two units": {
        f"{name}.csv": lines((UNIX + t) * (1e3 if name == "gyro" else 1), v, header="time,x,y,z")
        for name, (t, v) in STREAMS.items()
    },
    "iOS": split(-1) | {"Metadata.csv": metadata("ios", "false")},
    "iOS by its metadata alone": {"Metadata.csv": metadata("ios", "false")}
    | {name: ["time,elapsed (s),z,y,x", *rows[1:]] for name, rows in split(-1).items()},
    "iOS standardised": split(1) | {"Metadata.csv": metadata("ios", "true")},
    "iOS uncalibrated": split(-1)
    | {
        "AccelerometerUncalibrated.csv": sensor_logger(T[HALF], -ACCEL[HALF] / GRAVITY),
        "GyroscopeUncalibrated.csv": sensor_logger(T, GYRO + 1),
    },
    "no headers": {
        "gyro.txt": android(T, GYRO),
        "gyro_uncalib.txt": android(T, GYRO + 1, " 1 1 1"),
        "gyro_bias.txt": android(T, 0 * GYRO),
        "linacce.txt": android(T, LINEAR),
        "acce.txt": android(*STREAMS["accel"]),
        "magnet.txt": android(*STREAMS["mag"], " 3"),
    },
    "an accuracy before the readings": {
        f"{name}.csv": lines(t, 2 + (t > 1), v, header="") for name, (t, v) in STREAMS.items()
    },
    "numbers for names": {
        f"{name}.csv": lines(t, v, header="0,1,2,3") for name, (t, v) in STREAMS.items()
    },
    "other clocks and units": {
        "run_gyr.csv": lines(T, GYRO, header="time (s),X_value,Y_value,Z_value"),
        "run_acc.csv": lines(T[HALF] * 1e3, ACCEL[HALF] * 1e3, header="ms,x,y,z (mm/s2)"),
        "run_mag.csv": lines(T[::5] * 1e6, MAG[::5], header="t_us,x,y,z"),
    },
    "each file's own zero beside the true clock": {
        f"{name}.csv": lines(t - t[0], UNIX + t, v, header="elapsed (s),unix (s),x,y,z")
        for name, (t, v) in STREAMS.items()
    },
}


@pytest.mark.parametrize("pack", [folder, zipped])
@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_or_zip_with_a_file_for_each_sensor_is_joined(tmp_path, pack, name):
    assert "platform" not in assert_joined(pack(tmp_path / "walk", FOLDERS[name])).hints


def test_small_chunks_give_the_same_samples(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "CHUNK_BYTES", 2100)
    monkeypatch.setattr("imuq.readers.formats.delimited.SMALL_BYTES", 2000)
    monkeypatch.setattr("imuq.readers.timing.joined_table.PEEK_ROWS", 30)
    monkeypatch.setattr("imuq.readers.companions.PEEK_ROWS", 30)
    assert_joined(folder(tmp_path, FOLDERS["iOS"]))


def test_the_summary_names_the_streams_and_what_was_assumed(tmp_path):
    report = assert_joined(folder(tmp_path, split(-1)))
    assert report.facts["streams"] == (
        "gyro from Gyroscope.csv; accel from Gravity.csv + Accelerometer.csv; "
        "mag from Magnetometer.csv"
    )
    assert report.hints["platform"].options == ("--accel-scale=1",)
    assert_joined(folder(tmp_path, split(1)), accel_scale=1)


def test_other_members_of_a_zip_are_never_opened(tmp_path, monkeypatch):
    path = zipped(tmp_path / "a.zip", PHYPHOX | {"Location.csv": ["1,2,3"], "Camera/1.mp4": b"0"})
    opened, plain_open = [], zipfile.ZipFile.open
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda z, n: opened.append(n) or plain_open(z, n))
    assert_joined(path)
    assert opened == ["Gyroscope.csv", "Accelerometer.csv", "Magnetometer.csv"]


def test_sensors_are_read_from_the_files_that_options_name(tmp_path):
    members = {"a.txt": android(T, GYRO), "b.txt": android(*STREAMS["accel"])}
    path = folder(tmp_path, members | {"c.txt": android(*STREAMS["mag"])})
    assert_joined(path / "a.txt", accel_from=str(path / "b.txt"), mag_from=str(path / "c.txt"))
    assert_joined(path, ["accel"], topic="a", accel_from="b")
    with pytest.raises(ImuqError, match=r"d is neither a file nor a stream.*a\.txt, b\.txt"):
        read(path, topic="a", accel_from="d")


def test_columns_are_those_of_the_source_that_is_named(tmp_path):
    other = save(tmp_path / "b.csv", lines(T, LINEAR, ACCEL, header="time (s),a,b,c,d,e,f"))
    log = save(tmp_path / "a.csv", lines(T, GYRO))
    assert_joined(log, ["accel"], every_row=True, accel_from=str(other), accel="5,6,7")


def test_each_device_keeps_its_own_sensors(tmp_path):
    members = {f"left/{name}": text for name, text in PHYPHOX.items()}
    path = folder(tmp_path, members | {"right/Gyroscope.csv": PHYPHOX["Gyroscope.csv"]})
    with pytest.raises(ImuqError, match=r"left/Gyroscope\.csv, right/Gyroscope\.csv.*--topic"):
        read(path)
    assert_joined(path, topic="left/Gyroscope.csv")
    assert read(path, topic="right/Gyroscope.csv")[0].accel is None


def test_a_stream_that_shares_no_time_is_an_error_for_fusion_and_otherwise_a_warning(tmp_path):
    late = {"Accelerometer.csv": phyphox("Acceleration", "m/s^2", T + 500, ACCEL)}
    path = folder(tmp_path, PHYPHOX | late)
    with pytest.raises(ImuqError, match=r"Accelerometer\.csv shares no time .* 500\.000 s"):
        imuq.integrate(path, fuse="6d")
    assert "accelerometer stream" in read(path)[1].warnings


def test_a_stream_with_no_clock_gets_a_warning_and_the_others_are_joined(tmp_path):
    path = folder(tmp_path, PHYPHOX | {"Magnetometer.csv": lines(MAG[:9], header="x,y,z")})
    assert "magnetometer stream" in assert_joined(path, ["accel"]).warnings


def test_acceleration_without_gravity_is_not_fused(tmp_path):
    path = folder(tmp_path, PHONE | {"Accelerometer.csv": sensor_logger(T, LINEAR)})
    with pytest.raises(ImuqError, match=r"Accelerometer\.csv .* gravity taken out"):
        imuq.integrate(path, fuse="6d")
    assert read(path)[0].accel is None


@pytest.mark.parametrize(
    ("names", "factor"),
    [
        (("rotationRate.", "gravity.", "userAcceleration."), -1 / GRAVITY),
        (("rotationRate", "gravity", "acceleration"), -1 / GRAVITY),
        (("rotationRate", "gravity", "linearAcceleration"), 1),
        (("gyro_", "grav_", "lin_acc_"), 1),
        (("gyro", "gravity", "userAccel"), -1 / GRAVITY),
    ],
)
def test_gravity_is_added_in_one_table(tmp_path, names, factor):
    header = ",".join(["time", *(name + axis for name in names for axis in "XYZ")])
    rows = lines(T, GYRO, factor * UP, factor * LINEAR, header=header, form="{:.8f}")
    assert_joined(save(tmp_path / "a.csv", rows), ["accel"], every_row=True)


def test_a_total_acceleration_column_is_read_with_androids_sign(tmp_path):
    names = (f"{s}_{axis}" for s in ("gyroscope", "totalAcceleration") for axis in "xyz")
    rows = lines(T * 1e9, T, GYRO, ACCEL, header=",".join(["time,seconds_elapsed", *names]))
    assert_joined(save(tmp_path / "a.csv", rows), ["accel"], every_row=True)


# A row for each event.

TYPES = {"gyro": "TYPE_GYROSCOPE", "accel": "TYPE_ACCELEROMETER", "mag": "TYPE_MAGNETIC_FIELD"}
ABBREVIATIONS = {"gyro": "GYR", "accel": "ACC", "mag": "MAG"}


def events(form, labels=None, order=EVENTS):
    return [
        form.format(t=t, ms=round(t * 1000), s=labels[s] if labels else s, v=f"{x},{y},{z}")
        for t, s, x, y, z in order
    ]


def interspersed(rows, other):
    return [line for index, row in enumerate(rows) for line in [row, other][: 1 + (index % 9 == 0)]]


OWN_HEADERS = [f"# {s},time (ms),{s}X,{s}Y,{s}Z" for s in ("Accel", "Gyro", "Mag")]
FORMATS = [
    f"FMT, 9, 30, {s}, QBfff, TimeMS,I,{s.title()}X,{s.title()}Y,{s.title()}Z"
    for s in ABBREVIATIONS.values()
]
TABLES = {
    "one header": ["time (s),sensor,x,y,z", *events("{t},{s},{v}")],
    "sensor by sensor": [
        "time (s),sensor,x,y,z",
        *events("{t},{s},{v}", order=sorted(EVENTS, key=lambda event: event[1])),
    ],
    "letters": [
        "type,t (ms),v1,v2,v3",
        *events("{s},{ms},{v}", {s: s[0].upper() for s in ABBREVIATIONS}),
    ],
    "Android's numbers": [
        "time (ms),sensorType,x,y,z",
        *events("{ms},{s},{v}", {"gyro": 4, "accel": 1, "mag": 2}),
    ],
    "numbers with a legend": [
        *("% Accelerometer = 0", "% Gyroscope = 1", "% Magnetometer = 2"),
        "% time (ms), Sensor Type, X-Axis, Y-Axis, Z-Axis",
        *events("{ms},{s},{v}", {"gyro": 1, "accel": 0, "mag": 2}),
    ],
    "Android's uncalibrated numbers": [
        "time (ms),type,MeasurementX,MeasurementY,MeasurementZ",
        *events("{ms},{s},{v}", {"gyro": 16, "accel": 35, "mag": 14}),
    ],
    "names and units for each type": [
        *(f"$COL,{s},time,x,y,z\n$UNIT,{s},ms,-,-,-" for s in ABBREVIATIONS.values()),
        *events("${s},{ms},{v}", ABBREVIATIONS),
    ],
    "sections": [
        line
        for s in ("accel", "gyro", "mag")
        for line in [f"[{s}]", *lines(*STREAMS[s], header="t,x,y,z"), ""]
    ],
    "JSON lines with the type inside": [
        json.dumps({"sensor": {"type": s, "values": v}, "time": t}) for t, s, *v in EVENTS
    ],
    "chips' names": [
        "time (s),name,x,y,z",
        *events(
            '{t},"{s}",{v}',
            {
                "gyro": "BMI160 Gyroscope",
                "accel": "BMI160 Accelerometer",
                "mag": "AK09918 Magnetometer",
            },
        ),
    ],
    "a header for each type": [
        *OWN_HEADERS,
        "# Fix,Provider,Latitude,Longitude",
        *interspersed(
            events("{s},{ms},{v}", {s: s.title() for s in ABBREVIATIONS}), "Fix,GPS,1.5,2.5"
        ),
    ],
    "headers in prose": [
        *(f"% Data: \t'{s};Timestamp(s);{s}_X;;{s}_Y;{s}_Z'" for s in ABBREVIATIONS.values()),
        *(row.replace(",", ";") for row in events("{s},{t},{v}", ABBREVIATIONS)),
    ],
    "no header": [
        "#\ttype:1\tname:a\tversion:b\tvendor:c\tpower:d\trange:e",
        *interspersed(
            [row.replace(",", "\t") for row in events("{ms},{s},{v},3", TYPES)],
            "5\tTYPE_WIFI\tcafe\t-70\t2412\t4",
        ),
    ],
    "FMT lines": [
        *FORMATS,
        *interspersed(events("{s}, {ms}, 0, {v}", ABBREVIATIONS), "GYR, 5, 1, 9.0, 9.0, 9.0"),
    ],
    "JSON lines": [json.dumps({"sensor": s, "t": t, "values": v}) for t, s, *v in EVENTS],
    "JSON lines with a key for each sensor": [json.dumps({"t": t, s: v}) for t, s, *v in EVENTS],
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_with_a_row_for_each_event_is_joined(tmp_path, name):
    path = save(tmp_path / "log.txt", TABLES[name])
    if "key" in name:  # Rows of one table, whose readings go to the gyro's next.
        assert_allclose(read(path)[0].accel[1::2], ACCEL[::2], atol=1e-6)
    else:
        assert_joined(path)


def test_a_section_with_no_imu_data_is_left_out(tmp_path):
    imu = lines(
        GYRO, ACCEL, header=",".join(f"{a} ({u})" for u in ("rad/s", "m/s2") for a in "xyz")
    )
    marks = lines(
        UP, LINEAR, header=",".join(f"{m} {a} (mm)" for m in ("hip", "knee") for a in "xyz")
    )
    path = save(tmp_path / "a.csv", ["Devices", "100", *imu, "", "Trajectories", "200", *marks])
    assert_joined(path, ["accel"], every_row=True)


def test_sections_continue_past_the_first_chunk_and_keep_their_line_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "CHUNK_BYTES", 8000)
    rows = TABLES["sections"].copy()
    assert_joined(save(tmp_path / "a.txt", rows))
    rows.insert(400, "2.445,0.1,oops,0.3")
    assert "line 401 " in read(save(tmp_path / "a.txt", rows))[1].warnings["bad rows"].message


@pytest.mark.parametrize("clock", ["Time (s)", "Time (s).{n}", "{s} Time Series (s)"])
@pytest.mark.parametrize("order", [("mag", "accel", "gyro"), ("gyro", "mag", "accel")])
def test_streams_side_by_side_in_one_table_are_joined(tmp_path, clock, order):
    headers = {s: f"{clock},{s} x,{s} y,{s} z".format(n=n, s=s) for n, s in enumerate(order)}
    columns = [lines(*STREAMS[s], header=header) for s, header in headers.items()]
    assert_joined(
        save(tmp_path / "a.csv", [*map(",".join, zip_longest(*columns, fillvalue=",,,"))])
    )


def test_a_gyro_with_a_clock_for_each_axis_is_read_beside_a_faster_channel(tmp_path):
    axes = (f"GYRO {a} Time Series (s),GYRO {a} (deg/s)" for a in "XYZ")
    header = ",".join(["EMG 1 Time Series (s),EMG 1 (mV)", *axes])
    fast = lines(np.arange(900) / 300, np.zeros(900), header="")
    slow = lines(*(c for axis in np.degrees(GYRO).T for c in (T, axis)), header="")
    rows = map(",".join, zip_longest(fast, slow, fillvalue=",,,,,"))
    path = save(tmp_path / "a.csv", [header, ",300 Hz" + ",,100 Hz" * 3, *rows])
    assert_joined(path, [], gyro_unit=None)


@pytest.mark.parametrize(
    ("names", "gyro"),
    [
        ("left_acc right_acc right_gyr left_gyr", None),
        ("thigh_acc shank_acc shank_gyr thigh_gyr", "8,9,10"),
    ],
)
def test_the_accelerometer_is_of_the_gyros_device(tmp_path, names, gyro):
    header = ",".join(["t", *(f"{name}_{axis}" for name in names.split() for axis in "xyz")])
    path = save(tmp_path / "a.csv", lines(T, -ACCEL, ACCEL, GYRO, -GYRO, header=header))
    assert_joined(path, ["accel"], every_row=True, gyro=gyro)


def test_sensors_of_devices_with_equal_column_names_are_paired_by_order(tmp_path):
    header = "t" + ",gx,gy,gz,ax,ay,az" * 2
    path = save(tmp_path / "a.csv", lines(T, -GYRO, -ACCEL, GYRO, ACCEL, header=header))
    assert_joined(path, ["accel"], every_row=True, gyro="8,9,10")


def test_two_devices_in_consecutive_parts_of_a_table_need_a_topic(tmp_path):
    t, gyro = wobble(1200)
    first = [f"{row},{s},1" for s in ("accel", "gyro") for row in lines(t, -gyro, header="")]
    second = [f"{t},{x},{y},{z},{s},2" for t, s, x, y, z in EVENTS]
    path = save(tmp_path / "a.csv", ["t,x,y,z,sensor type,sensor id", *first, *second])
    with pytest.raises(ImuqError, match=r"sensor id: 1, 2.*--topic"):
        read(path)
    assert_joined(path, topic="2")


def test_a_vehicles_name_in_each_row_is_not_taken_for_an_event_type(tmp_path):
    header, *rows = (row.replace(",", "\t") for row in lines(T, GYRO))
    path = save(tmp_path / "a.txt", [f"vehicle\t{header}", *(f"Drone1\t{row}" for row in rows)])
    assert_joined(path, [])


def test_rows_that_ran_together_under_no_header_are_bad(tmp_path):
    rows = lines(T, GYRO, header="")
    text = "".join(row + "\n" * (k % 5 != 2) for k, row in enumerate(rows))
    samples, report = read(save(tmp_path / "a.txt", text), gyro_unit="rad/s")
    assert_allclose(samples.gyro, GYRO[~np.isin(np.arange(300) % 5, (2, 3))])
    assert "bad rows" in report.warnings


def test_a_damaged_label_does_not_become_a_stream(tmp_path):
    assert_joined(save(tmp_path / "a.csv", [*TABLES["one header"], "9,gyr,1,2,3"]))


def test_a_last_event_with_no_line_end_is_read_unless_it_is_cut_short(tmp_path):
    text = "\n".join(TABLES["one header"])
    assert_joined(save(tmp_path / "a.csv", text))
    samples, report = read(save(tmp_path / "a.csv", text[:-12]))
    assert len(samples) == len(T) - 1
    assert "cut line" in report.warnings


def test_events_with_no_clock_are_joined_by_their_order(tmp_path):
    samples, _ = read(
        save(tmp_path / "a.csv", ["sensor,x,y,z", *events("{s},{v}")]), rate=100, gyro_unit="rad/s"
    )
    assert_allclose(samples.gyro, GYRO)
    rows = np.flatnonzero(np.isfinite(samples.mag[:, 0]))
    assert np.abs(rows - np.arange(0, 300, 5)).max() <= 1


def test_events_are_read_from_a_zip_with_other_files(tmp_path):
    assert_joined(zipped(tmp_path / "a.zip", {"log.txt": TABLES["no header"], "notes.txt": ["hi"]}))


def test_a_bad_event_is_named_by_its_line(tmp_path):
    rows = TABLES["one header"].copy()
    rows.insert(50, "0.285,gyro,0.1,oops,0.3")
    assert "line 51 " in read(save(tmp_path / "a.csv", rows))[1].warnings["bad rows"].message


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("t,gx,gy,gz,ax,ay,az,phase", ("gyro test", "accel test")),
        ("t,gx,gy,gz,ax,ay,az,frame", ("imu_link", "imu_link")),
        ("t,one,two,three,ax,ay,az,state", ("still", "accelerating")),
        ("", ("A", "G")),
    ],
)
def test_a_label_in_a_row_with_all_sensors_is_not_taken_for_an_event_type(tmp_path, header, labels):
    rows = [f"{row},{labels[k > 100]}" for k, row in enumerate(lines(T, GYRO, ACCEL, header=""))]
    path = save(tmp_path / "a.csv", [header, *rows])
    assert_joined(path, ["accel"], every_row=True, gyro="2,3,4", accel="5,6,7")


def test_a_second_device_is_found_wherever_it_starts(tmp_path):
    t, gyro = wobble(3000)
    rows = np.vstack([np.c_[t, 1 + 0 * t, gyro], np.c_[t + 0.005, 2 + 0 * t, -gyro][2500:]])
    path = save(tmp_path / "a.csv", lines(rows[rows[:, 0].argsort()], header="t,imu id,gx,gy,gz"))
    with pytest.raises(ImuqError, match=r"imu id: 1, 2.*--topic"):
        read(path)
    assert_allclose(read(path, topic="1")[0].gyro, gyro)
    assert_allclose(read(path, topic="2")[0].gyro, -gyro[2500:])
    for log in path, save(tmp_path / "b.csv", lines(t, gyro)):
        with pytest.raises(ImuqError, match="no stream or device 3"):
            read(log, topic="3")


# Containers.


def test_sensor_loggers_json_is_joined_with_the_sign_from_its_metadata(tmp_path):
    parts = {"Location": (T, UP), "Gravity": (T[HALF], -UP[HALF]), "Gyroscope": (T, GYRO)}
    parts |= {"Accelerometer": (T[HALF], -LINEAR[HALF]), "Magnetometer": STREAMS["mag"]}
    records = [
        {"sensor": name, **dict(zip(rows[0].split(","), row.split(","), strict=True))}
        for name, part in parts.items()
        for rows in [sensor_logger(*part)]
        for row in rows[1:]
    ]
    records.append({"sensor": "Metadata", "platform": "ios", "standardisation": "false"})
    for indent in None, 2:
        report = assert_joined(save(tmp_path / "a.json", json.dumps(records, indent=indent)))
        assert "platform" not in report.hints


def test_a_damaged_record_is_a_bad_row(tmp_path):
    rows = [
        json.dumps({"t": t, "gyro": dict(zip("xyz", v, strict=True))})
        for t, v in zip(T, GYRO, strict=True)
    ]
    rows[7] = rows[7][:20]
    samples, report = read(save(tmp_path / "a.jsonl", rows))
    assert_allclose(samples.gyro, np.delete(GYRO, 7, axis=0))
    assert "line 8 " in report.warnings["bad rows"].message


def workbook(path, sheets):
    with xlsxwriter.Workbook(path, {"strings_to_numbers": True}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(index + 1, 1, row.split(","))
    return path


def test_a_workbook_is_read_with_a_sheet_for_each_sensor_or_one_of_events(tmp_path):
    sheets = {name[:-4]: rows for name, rows in PHYPHOX.items() if "/" not in name}
    assert_joined(workbook(tmp_path / "a.xlsx", {"Notes": ["none"], "Empty": []} | sheets))
    assert_joined(
        workbook(tmp_path / "b.xlsx", {f"Sheet{i}": s for i, s in enumerate(sheets.values())})
    )
    assert_joined(workbook(tmp_path / "c.xlsx", {"Log": TABLES["one header"]}))


def test_an_opendocument_sheet_is_read(tmp_path):
    def cell(text):
        if text[-1].isdigit():
            return f'<table:table-cell office:value-type="float" office:value="{text}"/>'
        return f'<table:table-cell office:value-type="string" office:string-value="{text}"/>'

    rows = (
        f"<table:table-row>{''.join(map(cell, r.split(',')))}</table:table-row>"
        for r in lines(T, GYRO)
    )
    members = {
        "mimetype": b"application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": ["<manifest/>"],
        "content.xml": [f'<table:table table:name="Log">{"".join(rows)}</table:table>'],
    }
    assert_joined(zipped(tmp_path / "a.ods", members), [])


VARIABLES = {
    "a clock for each": {
        key: value for s, (t, v) in STREAMS.items() for key, value in ((f"t_{s}", t), (s, v.T))
    },
    "a matrix for each": {s: np.c_[own] for s, own in STREAMS.items()} | {"K": np.eye(3)},
}


@pytest.mark.parametrize("name", VARIABLES)
def test_the_variables_of_mat_and_npz_files_are_joined(tmp_path, name):
    savemat(tmp_path / "a.mat", VARIABLES[name])
    np.savez(tmp_path / "a.npz", **VARIABLES[name])
    assert_joined(tmp_path / "a.mat")
    assert_joined(tmp_path / "a.npz")


def test_a_mat_file_is_read_with_structs_a_time_vector_or_a_sample_rate(tmp_path):
    savemat(
        tmp_path / "a.mat", {"log": {s: {"time": t, "data": v} for s, (t, v) in STREAMS.items()}}
    )
    assert_joined(tmp_path / "a.mat")
    savemat(tmp_path / "c.mat", {"ts": T, "vals": np.c_[ACCEL, GYRO].T})
    assert_joined(tmp_path / "c.mat", [], gyro="4,5,6")
    savemat(
        tmp_path / "b.mat",
        {"imu_gyr": GYRO, "imu_acc": ACCEL, "quat": np.ones((300, 4)), "fs": 100},
    )
    assert_joined(tmp_path / "b.mat", ["accel"], every_row=True)


@pytest.mark.filterwarnings("ignore")
def test_matlab_mobiles_timetables_are_joined_and_give_the_unit(tmp_path):
    names = {"gyro": "AngularVelocity", "accel": "Acceleration", "mag": "MagneticField"}
    tables = {
        names[s]: pd.DataFrame(v, pd.to_datetime(np.rint((UNIX + t) * 1e3), unit="ms"), [*"XYZ"])
        for s, (t, v) in STREAMS.items()
    }
    save_to_mat(tmp_path / "a.mat", tables)
    assert "MATLAB Mobile" in assert_joined(tmp_path / "a.mat", gyro_unit=None).facts["gyro"]


def test_parquet_is_read_as_one_table_or_as_events(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "BLOCK_ROWS", 128)
    index = pd.to_datetime(np.rint((UNIX + T) * 1e3), unit="ms")
    pd.DataFrame(np.c_[GYRO, ACCEL], index, ["gx", "gy", "gz", "ax", "ay", "az"]).to_parquet(
        tmp_path / "a"
    )
    assert_joined(tmp_path / "a", ["accel"], every_row=True)
    pd.DataFrame(EVENTS, columns=["t", "sensor", "x", "y", "z"]).to_parquet(tmp_path / "b")
    assert_joined(tmp_path / "b")


class FailsIfUnpickled:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, gyro=GYRO, notes=np.array([FailsIfUnpickled()]))
    assert_joined(tmp_path / "a.npz", [])
    np.save(tmp_path / "b.npy", np.array([FailsIfUnpickled()]))
    with pytest.raises(ImuqError, match="no arrays of samples"):
        read(tmp_path / "b.npy")


def test_what_is_held_in_memory_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MAX_HELD_BYTES", 10_000)
    np.savez_compressed(tmp_path / "a.npz", gyro=np.zeros((1000, 3)))
    savemat(tmp_path / "a.mat", {"gyro": np.zeros((1000, 3))}, do_compression=True)
    for path in "a.npz", "a.mat", workbook(tmp_path / "a.xlsx", {"Log": lines(T, GYRO)}):
        with pytest.raises(ImuqError, match="held in memory"):
            read(tmp_path / path)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (
            b"H Product:Blackbox flight data recorder\nH looptime:1,2,3\nI\x01\x02",
            "blackbox_decode",
        ),
        (b"MD\xfc\x03" + bytes(1020), "Axivity"),
        (
            b"File created on 1/1/2020\r\n\r\n[header]\r\ntime\r\n[column names]\r\n1 2 3\r\n",
            "VBOX",
        ),
        (b"header:\n  stamp:\n    sec: 1\n", "YAML"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (json.dumps({"1": {"samples": [{"value": v} for v in GYRO.tolist()]}}), "nested JSON"),
        (json.dumps({"a": 1, "gyro": GYRO.tolist() * 9}, indent=1), "nested JSON"),
        (json.dumps(GYRO.tolist()), "nested JSON"),
        (pd.DataFrame(GYRO, columns=["gx", "gy", "gz"]).to_json(), "nested JSON"),
        (b"\x80\x04\x95" + bytes(99), "pickle"),
        (b"a header\n" * 600 + bytes(range(256)) * 99, "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, name):
    with pytest.raises(ImuqError, match=name):
        read(save(tmp_path / "log", content))


def test_every_command_takes_a_folder(imuq, tmp_path):
    folder(tmp_path / "walk.1", PHYPHOX)
    imuq("integrate", "walk.1", "--fuse", "6d")
    assert (tmp_path / "walk.1.track.csv").exists()
    assert json.loads(imuq("inspect", "walk.1", "--json").stdout)["mag"]
    accel = "walk.1/Accelerometer.csv"
    said = imuq("integrate", "walk.1/Gyroscope.csv", "--accel-from", accel, "-o", accel, status=2)
    assert "is an input" in said.stderr
