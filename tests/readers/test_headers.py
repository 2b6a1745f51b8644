"""Rates, ranges, units and sensors from column names and preambles, as loggers write them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.errors import ImuqError
from imuq.readers.columns import named_triples
from imuq.readers.formats import delimited, files
from imuq.readers.preamble import stated_range, stated_rate
from imuq.readers.table import Header
from imuq.units import DEGREE, GRAVITY, split_unit
from tests.tables import HEADER, lines, read, save, wobble

T, GYRO = wobble(1500)


def above(text):
    return Header("log", "", (), tuple(text.split("\n")))


def named(*forms):
    return Header("log", "", tuple(form.replace("?", axis) for form in forms for axis in "xyz"))


@pytest.mark.parametrize(
    "text",
    [
        "--- recorded at 100Hz ---",
        "Frequency,100",
        "# dt = 0.01",
        "Sampling time 0.01 s",
        "one sample every 10 ms",
        "sampling_period_us=10000",
        "Sample Rate (samples/sec): 100",
        "Rate [Hz];100,0",
        "acc_odr: 50 Hz, gyro_odr: 100 Hz",
        "LPF 20 Hz\nlogged at 0.1 kHz",
        "Range,Rate\n2000,100",
        "Devices\n100",
    ],
)
def test_a_stated_rate_is_found_however_it_is_phrased(text):
    assert stated_rate(above(text)) == pytest.approx(100)


@pytest.mark.parametrize(
    "text",
    [
        "Subject\n12",
        "Recording time: 1 s",
        "Baud rate: 115200",
        "Cutoff frequency: 20 Hz",
        "Gyro rate: 250 dps",
        "CPU 240 MHz",
        "50 Hz, 100 Hz",
        "Log interval: 60 s",
        "Sample period: 0 ms",
        "Sample interval: 5 g",
        "Sample rate: 5e12 Hz",
        "Sample period: 5e-13 s",
    ],
)
def test_other_numbers_are_no_rate(text):
    assert stated_rate(above(text)) is None


@pytest.mark.parametrize("text", ["accel ±8g, gyro ±500°/s", "Range (g): 8\nRange (dps): 500"])
def test_each_sensors_stated_range_is_found(text):
    assert (stated_range(above(text), "accel"), stated_range(above(text), "gyro")) == (8, 500)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("ax (mm/s²)", 1e-3),
        ("acc_x_gs", GRAVITY),
        ("acc_x_milli_g", GRAVITY / 1000),
        ("gyro x (milli-degrees/s)", DEGREE / 1000),
        ("gyr_x_cdps", DEGREE / 100),
        ("rate_x_deg_per_s", DEGREE),
    ],
)
def test_units_are_read_with_si_prefixes_and_as_suffixes_of_a_name(name, size):
    assert split_unit(name)[1].size == pytest.approx(size)


@pytest.mark.parametrize(
    ("lesser", "gyro"),
    [
        ("high_g_?", "MPU6050_g_?"),
        ("mpua_?", "mpug_?"),
        ("accelgyro_a_?", "accelgyro_g_?"),
        ("est_angular_rate_?", "raw_angular_rate_?"),
    ],
)
def test_the_better_named_of_two_triples_is_the_gyro(lesser, gyro):
    assert named_triples(named(lesser, gyro))["gyro"].columns == (3, 4, 5)


@pytest.mark.parametrize("name", ["packet_timestamp", "data.timeStamp_lowG"])
def test_any_timestamp_is_a_clock(tmp_path, name):
    rows = lines(T, GYRO, header=HEADER.replace("time (s)", name))
    assert_allclose(read(save(tmp_path / "a.csv", rows))[0].t, T)


def test_markers_above_the_rows_are_no_bad_rows(tmp_path):
    header, *rows = lines(T, GYRO)
    samples, report = read(save(tmp_path / "a.csv", [f"#{header}", "#Walk", "", "@DATA", *rows]))
    assert samples.lines[0] == 5
    assert not report.warnings


def test_rows_that_often_run_together_are_bad_rows(tmp_path):
    header, *rows = lines(T, GYRO)
    rows[::5] = [row[:14] + row for row in rows[::5]]
    samples, report = read(save(tmp_path / "a.csv", [header, *rows]))
    assert_allclose(samples.gyro, np.delete(GYRO, np.s_[::5], axis=0))
    assert report.warnings["bad rows"].count == 300


@pytest.mark.parametrize("chunk", [3000, files.CHUNK_BYTES])
def test_a_decimal_comma_that_first_appears_late_is_read(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(files, "CHUNK_BYTES", chunk)
    monkeypatch.setattr(delimited, "SMALL_BYTES", 10_000)
    rows = [f"{10 * k};0;0;{'1,234' if k >= 1200 else 0}" for k in range(1500)]
    samples, _ = read(save(tmp_path / "a.csv", ["ms;gx (rad/s);gy (rad/s);gz (rad/s)", *rows]))
    assert_allclose(samples.gyro[:, 2], 1.234 * (T >= 12))


@pytest.mark.parametrize(
    ("preamble", "names", "size"),
    [
        ('"blackbox_high_resolution",1', "gyroADC[0],gyroADC[1],gyroADC[2]", DEGREE / 10),
        ('"blackbox_high_resolution",0', "gyroADC[0],gyroADC[1],gyroADC[2]", DEGREE),
        ("", "gyro_x_millidegrees,gyro_y_millidegrees,gyro_z_millidegrees", DEGREE / 1000),
        ("Data File Created By ActiGraph Link", "Gyroscope X,Gyroscope Y,Gyroscope Z", DEGREE),
    ],
)
def test_the_preamble_or_the_column_names_give_the_loggers_unit(tmp_path, preamble, names, size):
    rows = lines(T, np.round(GYRO, 1), header=f"time (s),{names}")
    samples, _ = read(save(tmp_path / "a.csv", [preamble, *rows]))
    assert_allclose(samples.gyro, np.round(GYRO, 1) * size)


@pytest.mark.parametrize(
    ("preamble", "size"),
    [
        ("Gyro full scale: 300", 300 / 32768),
        ("Sensor set to ±250 dps", 250 / 32768),
        ("Gyro range: 3\nFull scale 2000 dps", 2000 / 32768),
        ("Gyro range: 3", None),
        ("Gyro range: 300 rpm", None),
        ("Gyro sensitivity: 131 dps", None),
    ],
)
def test_only_a_plausible_range_or_sensitivity_scales_raw_counts(tmp_path, preamble, size):
    counts = np.rint(9000 * GYRO[:200])
    path = save(tmp_path / "a.csv", [preamble, *lines(T[:200], counts, header="t,gx,gy,gz")])
    if size:
        assert_allclose(read(path)[0].gyro, np.radians(counts * size))
    else:
        with pytest.raises(ImuqError, match="whole numbers that look like raw counts"):
            read(path)
