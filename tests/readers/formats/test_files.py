"""What a file's bytes are taken for: text in some encoding, a serial capture, or neither."""

import errno
import struct
from types import SimpleNamespace

import numpy as np
import pytest

from imuq import ImuqError, read_log
from imuq.options import ReadSettings
from imuq.pipeline import open_log
from imuq.report import Report
from tests.readers.recordings import ACCEL, GYRO, T, assert_readings, motion, table, write

ROWS = table("t,g?", T, GYRO)
TEXT = "\n".join([*ROWS, ""])


@pytest.mark.parametrize(
    "encoding", ["utf-16-le", "utf-16-be", "utf-16", "utf-32", "utf-8-sig"], ids=str
)
def test_wide_text_is_read_across_chunks(load, in_chunks, encoding):
    in_chunks(1001)
    assert_readings(load(f"Walk № 3\n{TEXT}".replace("\n", "\r\n").encode(encoding))[0])


def test_text_with_a_few_control_bytes_is_read_as_text(load):
    assert_readings(load(b"b\0o\0o\0t\0\x01\x02\n" + TEXT.encode())[0])


def test_a_short_log_may_be_padded_with_zeros(load):
    samples, _ = load("\n".join(ROWS[:11]).encode() + b"\n" + bytes(5000))
    assert_readings(samples, T[:10], GYRO[:10])


@pytest.mark.parametrize(
    "content", [bytes(5000), b"1,2,3\x01\n" * 500], ids=["all zeros", "control bytes"]
)
def test_bytes_that_are_no_text_are_refused(load, content):
    with pytest.raises(ImuqError, match="is binary"):
        load(content)


@pytest.mark.parametrize("above", [0, 70], ids=["first", "after other lines"])
def test_a_line_may_have_65536_bytes_and_no_more(load, above):
    def titled(size):
        return ["#" * 999] * above + ["#" * size, *ROWS]

    assert_readings(load(titled(65_536))[0])
    with pytest.raises(ImuqError, match="line of over 65,536 bytes"):
        load(titled(65_537))


def test_one_row_with_no_line_end_is_a_log(load):
    assert_readings(load("time (s),gx,gy,gz\n2,0.1,0.2,0.3")[0], [2], [[0.1, 0.2, 0.3]])


def test_a_failure_to_read_is_an_error_that_names_the_input(monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=SimpleNamespace(readinto1=fail)))
    with pytest.raises(ImuqError, match="Cannot read standard input: Input/output error"):
        read_log("-")


def test_a_long_log_is_read_only_as_its_samples_are_taken(tmp_path, in_chunks):
    in_chunks(30_000)
    t, gyro = motion(12_000)
    path, counts = write(tmp_path / "a.csv", table("time (s),id,g? (rad/s)", t, 0 * t, gyro)), []
    with open_log(path, ReadSettings(), Report(), counts.append) as log:
        assert sum(counts) < path.stat().st_size / 2
        assert sum(map(len, log.blocks)) == len(t)
    assert sum(counts) == path.stat().st_size


def test_a_table_saved_from_a_serial_monitor_loses_its_prefixes(load):
    assert_readings(load([f"12:00:00.000 -> {row}" for row in ROWS], time="t")[0])


def test_labels_in_a_capture_name_its_columns(load):
    form = "t:{:.2f} gx:{:.6f} gy:{:.6f} gz:{:.6f} ax:{:.6f} ay:{:.6f} az:{:.6f}"
    rows = [form.format(*row) for row in np.c_[T, GYRO, ACCEL]]
    assert_readings(load(rows)[0], accel=ACCEL)


def test_a_capture_without_samples_of_its_protocol_is_refused(load):
    with pytest.raises(ImuqError, match="holds no gyro samples"):
        load(struct.pack("<80d", *T), protocol="mavlink")


def test_nine_decimals_do_not_make_a_logs_t_seconds(load):
    rows = table("t,g?", 1000 * T, GYRO, form="{:.9f}")
    assert_readings(load(rows)[0])
