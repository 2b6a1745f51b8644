"""JSON records, as an array or one to a line."""

import json

import numpy as np
import pytest

from imuq import ImuqError, ImuqWarning, read_log
from tests.readers.recordings import ACCEL, GYRO, T, assert_readings, motion
from tests.tables import save


def xyz(values):
    return dict(zip("xyz", values, strict=True))


def records(make, t=T, gyro=GYRO):
    return list(map(make, t.tolist(), gyro.tolist()))


def json_lines(*arguments):
    return list(map(json.dumps, records(*arguments)))


def simple(t, gyro):
    return {"t": t, "gyro": gyro}


SHAPES = {
    "a list": simple,
    "an object": lambda t, gyro: {"t": t, "gyro": xyz(gyro)},
    "four levels": lambda t, gyro: {"t": t, "a": {"b": {"gyro": xyz(gyro)}}},
    "numbers as strings": lambda t, gyro: {"t": str(t), "gyro": list(map(str, gyro))},
    "other values": lambda t, gyro: {"ok": True, "fix": None, "note": 'a, "b"\n'} | simple(t, gyro),
    "a long list beside it": lambda t, gyro: {"spectrum": [0.5] * 3000} | simple(t, gyro),
    "a name that is no sensor's": lambda t, gyro: {"name": f"row{t > 0.4}"} | simple(t, gyro),
    "a type for the whole IMU": lambda t, gyro: {"type": "imu"} | simple(t, gyro),
    "Sensor Logger's clock": lambda t, gyro: {"name": "a", "seconds_elapsed": t, "gyro": gyro},
    "a sensor that is a chip": lambda t, gyro: {"sensor": "MPU6050"} | simple(t, gyro),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_record_of_any_shape_is_a_row(load, name):
    samples, report = load(json_lines(SHAPES[name], T[:12], GYRO[:12]))
    assert_readings(samples, T[:12], GYRO[:12])
    assert report.facts["format"] == "JSON lines"
    assert not report.warnings


def test_an_array_gives_each_record_the_line_where_it_starts(load):
    samples, report = load("\n" + json.dumps(records(simple), indent=1))
    assert_readings(samples)
    assert samples.lines.tolist() == list(range(3, 3 + 8 * len(T), 8))
    assert report.facts["format"] == "JSON records"


def test_records_above_the_first_sample_may_give_the_rate(load):
    rows = ['{"device": "a", "sample_rate": 100}', *json_lines(lambda _, gyro: {"gyro": gyro})]
    samples, report = load(rows)
    assert_readings(samples)
    assert not report.warnings


def test_one_flat_record_is_a_log(load):
    samples, _ = load(['{"time_s": 2, "gx": 0.1, "gy": 0.2, "gz": 0.3}'])
    assert_readings(samples, [2], [[0.1, 0.2, 0.3]])


@pytest.mark.parametrize("separator", ["\n", ",\n"], ids=["lines", "array"])
def test_reading_goes_on_after_damaged_records(load, separator):
    rows = json_lines(lambda t, gyro: {"t": t, "gyro": xyz(gyro)})
    rows[1], rows[40], rows[-1] = rows[1].replace(":", "", 1), "7", rows[-1][:30]
    samples, report = load("[" * ("," in separator) + separator.join(rows))
    kept = np.setdiff1d(range(len(T)), [1, 40, 79])
    assert_readings(samples, T[kept], GYRO[kept])
    assert samples.lines.tolist() == (kept + 1).tolist()
    assert report.warnings["bad rows"].count == 3


def test_a_damaged_record_in_an_indented_array_is_a_bad_row(load):
    text = json.dumps(records(simple), indent=1).replace('"t": 0.02,', '"t" 0.02,')
    samples, report = load(text)
    assert_readings(samples, np.delete(T, 2), np.delete(GYRO, 2, axis=0))
    assert "line 18 " in report.warnings["bad rows"].message


def test_a_damaged_first_line_is_passed_over(load):
    rows = json_lines(simple)
    assert_readings(load([rows[0][:12], *rows[1:]])[0], T[1:], GYRO[1:])


def test_a_long_array_on_one_line_is_read_across_chunks(load, in_chunks):
    in_chunks(10_000)
    rows = records(lambda t, gyro: simple(t, gyro) | {"note": "." * 2000})
    assert_readings(load(json.dumps(rows))[0])


def test_a_long_run_of_blank_lines_between_records_is_passed_over(load, in_chunks):
    in_chunks(10_000)
    rows = json_lines(simple)
    samples, report = load([*rows[:40], "\n" * 150_000, *rows[40:]])
    assert_readings(samples)
    assert samples.lines[40] == 150_042
    assert not report.warnings


def test_sensor_loggers_gyro_may_follow_thousands_of_other_records(load):
    rows = ['{"sensor": "Light", "seconds_elapsed": 0, "lux": 5}'] * 4100
    for name, values in ("Gyroscope", GYRO), ("TotalAcceleration", ACCEL):
        rows += [
            json.dumps({"sensor": name, "seconds_elapsed": t} | xyz(v))
            for t, v in zip(T.tolist(), values.tolist(), strict=True)
        ]
    assert_readings(load(rows)[0], accel=ACCEL)


@pytest.mark.parametrize(
    "content",
    [
        pytest.param({"device": "a", "rate": 100}, id="no sample"),
        pytest.param({"gyro": {"x": 1, "y": 2, "z": 3}}, id="one nested object"),
        pytest.param([{"a": 1, "b": 2, "c": 3, "gyro": GYRO.tolist()}] * 3, id="batches"),
        pytest.param({"samples": motion(3000)[1].tolist()}, id="an object over the limit"),
    ],
)
def test_json_that_is_no_list_of_samples_is_refused(load, in_chunks, content):
    in_chunks(10_000)
    with pytest.raises(ImuqError, match="is nested JSON"):
        load(json.dumps(content))


def test_flat_records_without_a_gyro_have_their_keys_listed(load):
    with pytest.raises(ImuqError, match=r"no gyro columns \(found: t, a.b, c, d\)"):
        load(['{"t": 0.5, "a": {"b": 1}, "c": 2, "d": 3, "ok": true}'] * 3)


def test_an_array_on_one_line_that_is_cut_short_is_read_as_far_as_it_goes(tmp_path):
    t, gyro = motion(3000)
    path = save(tmp_path / "log.json", json.dumps(records(simple, t, gyro))[:-20])
    with pytest.warns(ImuqWarning):
        assert_readings(read_log(path, gyro_unit="rad/s"), t[:-1], gyro[:-1])
