"""Delimited lines from a port: after start-up text, joined in mid-line, and restarted."""

import numpy as np
import pytest

from imuq.errors import ImuqError
from imuq.readers.protocols import detect
from tests.serial_streams import Decoded, count_of, new_decoder

HEADER = "time,gx,gy,gz\r\n"


def rows(count, delimiter=","):
    cells = ([str(45_100 + 10 * n), "-13.5", "0.25", str(n)] for n in range(count))
    return "".join(delimiter.join(row) + "\r\n" for row in cells)


@pytest.mark.parametrize("delimiter", [",", ", ", "\t", " ", ";"])
@pytest.mark.parametrize("header", [HEADER, ""])
def test_start_up_text_is_passed_over(delimiter, header):
    text = "Booting v1.2\r\nRange: 500 deg/s\r\n" + header.replace(",", delimiter)
    data = b"\xf8\x00\x80\r\n" + (text + rows(30, delimiter)).encode()
    got = Decoded(detect(data), data)
    assert got.header.names == (("time", "gx", "gy", "gz") if header else ("",) * 4)
    assert got.columns[3].tolist() == list(range(30)) and not got.dropped
    assert "Booting v1.2" in got.header.preamble


def test_a_header_is_found_behind_the_noise_of_a_bootloader():
    got = Decoded("lines", b"r\xf8l\x00\x9c" + (HEADER + rows(30)).encode())
    assert (got.header.names, len(got)) == (("time", "gx", "gy", "gz"), 30)


@pytest.mark.parametrize("cut", range(20))
def test_a_cut_first_line_is_never_a_sample(cut):
    got = Decoded("lines", rows(30)[cut:].encode())
    assert got.columns[0].tolist() == list(range(45_110 if cut else 45_100, 45_400, 10))
    assert not got.dropped


def test_a_header_repeated_at_a_restart_is_skipped_and_a_damaged_row_is_counted():
    got = Decoded("lines", (HEADER + rows(30) + "45400,-1Booting\r\n" + HEADER + rows(5)).encode())
    assert (len(got), got.dropped) == (36, 1)


def test_a_header_that_changes_is_refused():
    with pytest.raises(ImuqError, match="time,gz,gy,gx"):
        Decoded("lines", (HEADER + rows(30) + "time,gz,gy,gx\r\n" + rows(5)).encode())


@pytest.mark.parametrize(("step", "name"), [(2000 / 32768, "gyro x (deg/s)"), (0.07, ""), (1, "")])
def test_simple_gyroscope_joined_late_is_recognised_by_its_quantisation_step(step, name):
    lines = [f"{n * step:.2f}\t{-3 * step:.2f}\t{40 * n * step:.2f}\r\n" for n in range(30)]
    assert Decoded("lines", "".join(lines).encode()).header.names[0] == name


@pytest.mark.parametrize(
    ("counts", "delimiter", "name"),
    [
        ([0, 1, 2, 3, 4, 5, -6], "\t", "gyro x (deg/s)"),
        ([0, 1, 2, 3, -3], "\t", ""),
        ([0, 1, 2, 3, 4, 5, -6], ",", ""),
    ],
)
def test_simple_gyroscope_needs_tabs_and_enough_levels_to_rule_out_chance(counts, delimiter, name):
    lines = [delimiter.join([f"{n * 2000 / 32768:.2f}"] * 3) + "\r\n" for n in counts]
    assert Decoded("lines", "".join(lines).encode()).header.names[0] == name


@pytest.mark.parametrize(
    ("first", "others", "kept"),
    [
        ("990,1,2,3", ["1000,1,2,3", "1010,1,2,3", "1020,1,2,3"], True),
        ("960,1,2,3", ["1000,1,2,3", "1010,1,2,3", "1020,1,2,3"], True),
        ("1000,1,2,3", ["9000,1,2,3", "9010,1,2,3", "9020,1,2,3"], True),
        ("9,1,2", ["0.11,1,2", "0.12,1,2", "0.10,1,2"], True),
        ("9,1,2", ["0.13,1,2", "0.13,1,2", "0.13,1,2"], True),
        (",1,2,3", [",1,2,3", ",1,2,3", ",1,2,3"], True),
        ("90,1,2,3", ["1000,1,2,3", "1010,1,2,3", "1020,1,2,3"], False),
        (",1,2,3", ["7,1,2,3", "7,1,2,3", "7,1,2,3"], False),
        ("7,2,3", ["7,1,2,3", "7,1,2,3", "7,1,2,3"], False),
    ],
)
def test_a_first_line_is_left_out_only_if_it_lacks_cells_or_digits_of_a_clock(first, others, kept):
    got = Decoded("lines", "".join(f"{line}\n" for line in [first, *others]).encode())
    assert len(got) == len(others) + kept


@pytest.mark.parametrize("cut", [2, 6, 12])
def test_a_cut_line_after_a_reconnection_is_never_a_sample(cut):
    decoder, lines = new_decoder("lines"), rows(9)[cut:].encode().splitlines(True)
    assert count_of(decoder.feed((HEADER + rows(30)).encode())) == 30
    assert decoder.end() is decoder.release_now() is None
    assert [count_of(decoder.feed(line)) for line in lines] == [0, 0, 0, 0, 4, 1, 1, 1, 1]
    assert not decoder.dropped


def test_settle_releases_a_slow_devices_rows_after_a_reconnection():
    decoder = new_decoder("lines")
    decoder.feed((HEADER + rows(30)).encode())
    decoder.end()
    decoder.feed(rows(2).encode())
    assert count_of(decoder.release_now()) == 2


def test_the_header_is_kept_through_long_start_up_text():
    text = "Booting v1.2\r\nOffsets 12 -34 56\r\n" + "Scanning the bus\r\n" * 90 + HEADER + rows(30)
    got = Decoded("lines", text.encode())
    assert got.header.preamble[:2] == ("Booting v1.2", "Offsets 12 -34 56")
    assert (got.header.names[0], len(got)) == ("time", 30)


def test_a_row_that_noise_runs_into_is_not_taken_for_the_first():
    got = Decoded("lines", b"\xf8\x00" + b"45090,-13.5,0.25,9\r\n" + rows(30).encode())
    assert got.columns[3].tolist() == list(range(30))


@pytest.mark.parametrize(
    "line", ["Ready" + HEADER, "\x00time,gz,gy,gx\r\n", "gx,gy\r\n", "roll,pitch,yaw\r\n"]
)
def test_text_that_is_no_new_gyro_header_is_passed_over(line):
    got = Decoded("lines", (HEADER + rows(30)).encode(), (line + rows(5)).encode())
    assert (len(got), got.dropped) == (35, 0)


@pytest.mark.parametrize(
    ("line", "places"),
    [
        ("45400,-13.5,0.25\r\n", 1),
        ("45400,-13.5,0.25,1_0\r\n", 1),
        ("45400,-13.5,nan,7\r\n", 1),
        ("45400,-13.5,045410,-13.5,0.25,7\r\n", 2),
    ],
)
def test_a_damaged_row_has_a_missing_value_in_each_place_that_it_took(line, places):
    got = Decoded("lines", (HEADER + rows(30)).encode(), line.encode(), rows(1).encode())
    damaged = np.isnan(got.columns).any(axis=0)
    assert (damaged.tolist(), got.dropped) == ([False] * 30 + [True] * places + [False], 1)


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("1.5,2.5,3.5", "nan,nan,nan"),
        ("1.5\t2.5\t3.5", "1.5\t\t2.5\t3.5"),
        ("1,5;2,5;3,5", "1.000;2;3"),
    ],
)
def test_an_odd_row_is_read_alike_whether_it_comes_alone_or_with_text(usual, odd):
    start, odd, text = f"{usual}\n".encode() * 30, f"{odd}\n".encode(), b"Waiting for data\n"
    alone, together = Decoded("lines", start, odd, text), Decoded("lines", start, odd + text)
    np.testing.assert_array_equal(alone.columns, together.columns)


def test_rows_cut_short_among_the_first_are_damage_and_no_second_layout():
    lines = rows(30).splitlines(True)
    lines[3::3] = [line.rpartition(",")[0] + "\r\n" for line in lines[3::3]]
    got = Decoded("lines", (HEADER + "".join(lines)).encode())
    assert np.flatnonzero(np.isnan(got["gx"])).tolist() == list(range(3, 30, 3))
    assert got.dropped == 9


def test_empty_cells_of_a_slower_sensor_are_not_damage():
    lines = [f"{n},1,2,3,{'4,5,6' if n % 2 else ',,'}\r\n" for n in range(40)]
    got = Decoded("lines", ("time,gx,gy,gz,mx,my,mz\r\n" + "".join(lines)).encode())
    assert (len(got), got.dropped) == (40, 0)


@pytest.mark.parametrize(
    ("form", "time", "gx"),
    [
        ("{n};1,5;2,5;3,5", 29, 1.5),
        ("17000000000000000{n:02},1.5,2.5,3.5", 1_700_000_000_000_000_029, 1.5),
        ("1700000000.0000000{n:02},1.5,2.5,3.5", "1700000000.000000029", 1.5),
    ],
)
def test_decimal_commas_and_long_clocks_are_read_exactly(form, time, gx):
    header = HEADER.replace(",", ";") if ";" in form else HEADER
    got = Decoded("lines", (header + "".join(form.format(n=n) + "\n" for n in range(30))).encode())
    assert (got["time"][-1].item(), got["gx"][-1].item(), got.dropped) == (time, gx, 0)


@pytest.mark.parametrize(("ending", "count"), [("1.25,-2.50,13.75", 6), ("1.25,-2.50,13.7", 5)])
def test_a_last_row_with_no_line_end_counts_only_if_it_has_all_its_decimals(ending, count):
    assert len(Decoded("lines", ("0.25,0.50,0.75\r\n" * 5 + ending).encode())) == count


@pytest.mark.parametrize(
    ("header", "form", "names"),
    [
        ("", "0.5,-0.25,0.125", ("gyro x", "gyro y", "gyro z", "monitor time (s)")),
        ("", "0.5,-0.25,0.125,1", ("", "", "", "", "monitor time (s)")),
        ("", "{n}0,0.5,-0.25,0.125", ("", "", "", "")),
        ("n,gx,gy,gz", "{n}0,0.5,-0.25,0.125", ("n", "gx", "gy", "gz", "monitor time (s)")),
    ],
)
def test_the_monitors_times_are_kept_unless_a_nameless_column_is_a_clock(header, form, names):
    lines = [f"13:07:{n:02}.250 -> {form.format(n=n)}\n" for n in range(10, 40)]
    got = Decoded("lines", (f"13:07:09.000 -> {header}\n" + "".join(lines)).encode())
    assert got.header.names == names
    if names[-1]:
        assert got["monitor"].ravel().tolist() == [47_220.25 + n for n in range(10, 40)]
