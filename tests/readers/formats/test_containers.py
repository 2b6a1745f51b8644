"""Workbooks, MAT files, numpy files and Parquet."""

import io
import os
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from scipy.io import savemat

from imuq import ImuqError
from tests.readers.recordings import ACCEL, GYRO, MAG, T, assert_readings
from tests.tables import read

NOON = datetime(2024, 3, 1, 12)


def workbook(path, sheets, time_format="General"):
    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet, style = book.add_worksheet(name), book.add_format({"num_format": time_format})
            for index, (first, *others) in enumerate(rows):
                sheet.write(index, 0, first, style)
                sheet.write_row(index, 1, others)
    return path


@pytest.mark.parametrize(
    ("cell", "time_format", "start"),
    [
        (lambda t: NOON + timedelta(seconds=t), "yyyy-mm-dd hh:mm:ss.000", 1_709_294_400),
        (lambda t: time(12, 0, 0, round(t * 1e6)), "hh:mm:ss.000", 43_200),
        (lambda t: timedelta(days=2, seconds=t), "[h]:mm:ss.000", 172_800),
    ],
    ids=["date", "time of day", "duration"],
)
def test_a_workbooks_dates_times_of_day_and_durations_are_read_as_seconds(
    tmp_path, cell, time_format, start
):
    rows = [("time", *(f"gyro\n{axis}\t(rad/s)" for axis in "xyz"))]
    rows += [(cell(t), *gyro) for t, gyro in zip(T, GYRO, strict=True)]
    samples, report = read(workbook(tmp_path / "a.xlsx", {"Log": rows}, time_format))
    assert_readings(samples, t=T + (start - samples.origin))
    assert report.facts["format"] == "workbook"


def test_sheets_not_named_for_a_sensor_are_identified_by_their_headers(tmp_path):
    def sheet(names, *columns):
        return [["t", *names.split()], *np.column_stack([T, *columns]).tolist()]

    sheets = {
        "Sheet1": sheet("gx gy gz", GYRO),
        "Sheet2": sheet("gx gy gz ax ay az", -GYRO, -ACCEL),
        "Sheet1 more": sheet("mx my mz", MAG),
    }
    samples, report = read(workbook(tmp_path / "a.xlsx", sheets), topic="Sheet1")
    assert_readings(samples, mag=MAG)
    assert report.facts["streams"] == "gyro from Sheet1; mag from Sheet1 more"


def test_a_damaged_file_is_refused_with_its_librarys_message(tmp_path):
    (tmp_path / "a").write_bytes(b"PAR1" + bytes(100))
    with pytest.raises(ImuqError, match=r"Cannot read .*a \(Parquet file\): .*magic bytes"):
        read(tmp_path / "a")


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
def test_a_container_in_a_pipe_is_refused_by_name():
    np.save(buffer := io.BytesIO(), GYRO)
    output, intake = os.pipe()
    os.write(intake, buffer.getvalue())
    os.close(intake)
    with os.fdopen(output), pytest.raises(ImuqError, match="is a numpy file in a pipe"):
        read(f"/dev/fd/{output}")


@pytest.fixture
def npz(tmp_path):
    def npz(variables, **options):
        np.savez(tmp_path / "a.npz", **variables)
        return read(tmp_path / "a.npz", **options)[0]

    return npz


@pytest.mark.parametrize(
    "variables",
    [
        pytest.param({"t": T, "gyro": GYRO.T}, id="transposed"),
        pytest.param({"t": T[:, None], "gyro": GYRO[None]}, id="axes of length 1"),
        pytest.param(
            {"fs": 100} | dict(zip(("gx", "gy", "gz"), GYRO.T, strict=True)), id="vectors"
        ),
        pytest.param({"t_imu": T, "gyro": GYRO}, id="a bare t in a name"),
        pytest.param(
            {"time_ms": 1000 * T, "gyro_mdps": 1000 * np.degrees(GYRO)}, id="units in names"
        ),
        pytest.param({"fs": 100, "gyro": GYRO, "distance": 3 * T}, id="a rate"),
        pytest.param({"t": np.rint(1000 * T).astype("m8[ms]"), "gyro": GYRO}, id="timedelta"),
        pytest.param({"gyro": np.c_[T, GYRO]}, id="one matrix"),
        pytest.param({"t": T, "gyro": GYRO, "accel": np.eye(3)}, id="beside a small matrix"),
        pytest.param({"t": T, "gyro": GYRO, "accel": np.ones((80, 3, 3))}, id="beside a stack"),
        pytest.param({"t": T, "gyro": GYRO, "accel": np.full((80, 3), "a")}, id="beside text"),
        pytest.param({"t": T, "gyro": GYRO, "accel": np.empty((0, 3))}, id="beside an empty one"),
        pytest.param({"t": T, "gyro": GYRO, "quat": np.ones((80, 4))}, id="beside a wider one"),
    ],
)
def test_arrays_of_one_length_make_a_table(npz, variables):
    assert_readings(npz(variables))


def test_a_magnetometers_array_may_have_a_unit_in_its_name(npz):
    assert_readings(npz({"t": T, "gyro": GYRO, "mag_uT": MAG}), mag=MAG)


def test_a_lone_vector_of_times_joins_only_the_matrix_of_its_length(npz):
    variables = {"time": T, "values": np.c_[ACCEL, GYRO], "marks": np.ones((20, 4))}
    assert_readings(npz(variables, topic="values", gyro="4,5,6", accel="1,2,3"), accel=ACCEL)


@pytest.mark.parametrize(
    "array",
    [np.c_[T, GYRO], np.rec.fromarrays([T, *GYRO.T], names="t,gx,gy,gz"), GYRO],
    ids=["matrix", "named fields", "rates alone"],
)
def test_an_npy_file_is_read_as_a_matrix_or_by_named_fields(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_readings(read(tmp_path / "a.npy", rate=100 if array is GYRO else None)[0])


def test_ten_rows_are_the_fewest_that_count_as_samples(npz):
    assert_readings(npz({"t": T[:10], "gyro": GYRO[:10]}), T[:10], GYRO[:10])
    with pytest.raises(ImuqError, match="holds no arrays of samples"):
        npz({"t": T[:9], "gyro": GYRO[:9]})


def test_structs_are_searched_to_a_limited_depth(tmp_path):
    savemat(tmp_path / "a.mat", {"a": {"b": {"t": T, "gyro": GYRO}}})
    assert_readings(read(tmp_path / "a.mat")[0])
    deep = {"t": T, "gyro": GYRO}
    for name in "abcdefgh":
        deep = {name: deep}
    savemat(tmp_path / "a.mat", deep)
    with pytest.raises(ImuqError, match="holds no arrays of samples"):
        read(tmp_path / "a.mat")


def test_text_and_cell_arrays_in_a_mat_file_are_passed_over(tmp_path):
    cells = np.array(["left", "right"], object)
    savemat(tmp_path / "a.mat", {"t": T, "gyro": GYRO, "who": "me", "sides": cells})
    assert_readings(read(tmp_path / "a.mat")[0])


def test_a_mat_file_whose_data_end_as_a_zip_does_is_read(tmp_path):
    zip_end = np.frombuffer(b"PK\x05\x06" + b"\x01" * 18, np.uint8)
    savemat(tmp_path / "a.mat", {"t": T, "gyro": GYRO, "note": zip_end})
    assert_readings(read(tmp_path / "a.mat")[0])


def test_the_limit_on_memory_applies_to_the_unpacked_size_in_a_zips_directory(tmp_path):
    np.savez(tmp_path / "a.npz", t=T, gyro=GYRO)
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive:
        archive.writestr("video.npy", b"")
        archive.getinfo("video.npy").file_size = 600_000_000
    with pytest.raises(ImuqError, match=r"unpacks to 600 MB.* up to 500 MB"):
        read(tmp_path / "a.npz")


def test_parquet_events_may_have_their_clock_as_the_index(tmp_path):
    rows = [
        (t, name, *v[k, ::-1])
        for k, t in enumerate(T)
        for name, v in (("gyro", GYRO), ("acc", ACCEL))
    ]
    frame = pd.DataFrame(rows, columns=["t", "sensor", *"zyx"]).set_index("t")
    frame.to_parquet(tmp_path / "a")
    assert_readings(read(tmp_path / "a", gyro_unit="rad/s")[0], accel=ACCEL)


def test_parquet_without_rows_is_refused(tmp_path):
    pd.DataFrame(GYRO[:0], columns=["gx", "gy", "gz"]).to_parquet(tmp_path / "a")
    with pytest.raises(ImuqError, match="a has no rows"):
        read(tmp_path / "a")
