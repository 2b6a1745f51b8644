"""Logs and tracks with rare damage, late data or an unclear clock."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.errors import ImuqError
from tests.readers.recordings import GYRO, T, assert_readings, motion
from tests.tables import HEADER, lines, save


def test_a_gyro_that_starts_after_thousands_of_rows_is_read(load):
    t, gyro = motion(4300)
    gyro[:4200] = np.nan
    samples, report = load(lines(t, gyro))
    assert_readings(samples, t[4200:], gyro[4200:])
    assert "4,200" in str(report.warnings["bad rows"])


def test_json_records_of_a_gyro_with_only_words_are_refused(load):
    records = [json.dumps({"sensor": "gyroscope", "status": "off"})] * 20
    with pytest.raises(ImuqError, match="no gyroscope with three or more numbers"):
        load(records)


@pytest.mark.parametrize("value", [np.inf, -np.inf])
def test_a_json_record_with_an_infinite_rate_is_left_out(load, value):
    rows = np.c_[T, GYRO]
    rows[30, 1] = value
    names = HEADER.split(",")
    samples, report = load([json.dumps(dict(zip(names, r, strict=True))) for r in rows.tolist()])
    assert_readings(samples, np.delete(T, 30), np.delete(GYRO, 30, axis=0))
    assert "line 31" in str(report.warnings["bad rows"])


def test_a_quoted_line_too_long_for_the_csv_module_is_refused(load):
    content = lines(T, GYRO)
    content.insert(4, '"' + "x" * 140_000 + '",1,2,3')
    with pytest.raises(ImuqError, match="has a line of over 65,536 bytes"):
        load(content)


def test_a_quote_that_is_not_closed_does_not_drop_the_next_row(load, in_chunks):
    in_chunks(1024)
    t, gyro = motion(2000)
    header, *rows = lines(t, gyro, form="{:.6e}")
    notes = ['"1,2"'] * len(rows)
    notes[1500] = '1","2'
    samples, _ = load([f"{header},note", *map(",".join, zip(rows, notes, strict=True))])
    assert_readings(samples, np.delete(t, 1500), np.delete(gyro, 1500, axis=0))


def test_one_comma_among_whole_numbers_does_not_become_the_decimal_mark(load, in_chunks):
    in_chunks(1024)
    rows = [f"{10 * n};{n % 7};1;2" for n in range(3000)]
    rows[1500], rows[2900] = "15000;1,5;1;2", "29000;0.25;1;2"
    samples, _ = load(["time (ms);gx;gy;gz", *rows])
    assert_allclose(samples.gyro[-100], [0.25, 1, 2])
    assert_allclose(samples.t, np.delete(np.arange(3000), 1500) / 100)


def test_a_log_whose_only_row_is_cut_short_is_refused(load):
    with pytest.raises(ImuqError, match=r"has no rows\. Check that it was written whole"):
        load(f"{HEADER}\n0.00,0.1,0.2,")


def test_a_long_log_of_nothing_but_nan_is_refused(load):
    with pytest.raises(ImuqError, match="has text in place of rows"):
        load(["gx,gy,gz", *["nan,nan,nan"] * 104_000])


def test_serial_lines_with_an_unknown_delimiter_are_refused(imuq):
    save("capture.txt", [f"{n}:2:3" for n in range(60)])
    said = imuq("integrate", "capture.txt", "--protocol", "lines", status=1).stderr
    assert "time,gx,gy,gz" in said


def test_a_topic_that_is_not_in_a_tracks_device_column_keeps_all_rows(imuq):
    save("a.csv", ["id,t,qw,qx,qy,qz", *(f"left,{n / 10},1,0,0,0" for n in range(20))])
    imuq("convert", "a.csv", "--topic", "/imu", "-o", "b.csv")
    assert len(Path("b.csv").read_text().splitlines()) == 21


def test_a_track_whose_clock_may_only_count_rows_gets_a_warning(imuq):
    save("a.csv", ["time,qw,qx,qy,qz", *(f"{n},1,0,0,0" for n in range(200))])
    said = imuq("convert", "a.csv", "-o", "b.csv").stderr
    assert "warning: time states no unit and rises by 1 a row" in said


def test_inspect_reports_an_uncertain_time_unit_beside_the_error_that_stops_it(imuq):
    rows = (f"{n},{900 + n % 7},0,0,0,0,9.8" for n in range(200))
    save("a.csv", ["time,gx (rad/s),gy (rad/s),gz (rad/s),ax,ay,az", *rows])
    findings = json.loads(imuq("inspect", "a.csv", "--json").stdout)["findings"]
    assert [finding["kind"] for finding in findings[:2]] == ["unreadable", "time unit"]
