"""The delimiter, decimal mark, header and first row of a text table, and its ragged rows."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from imuq import ImuqError
from tests.readers.recordings import ACCEL, COUNT, GYRO, T, assert_readings, motion, table

HEADER, *ROWS = table("t,g?", T, GYRO)


def replaced(rows, *pairs):
    for old, new in pairs:
        rows = [row.replace(old, new) for row in rows]
    return rows


SPACED = replaced(ROWS, (",", " "))


@pytest.mark.parametrize(
    ("rows", "described"),
    [
        ([HEADER, *ROWS], "comma-separated table"),
        (SPACED, "space-separated table, no header"),
        (
            replaced([HEADER, *ROWS], (",", ";"), (".", ",")),
            "semicolon-separated table, decimal comma",
        ),
        (replaced([HEADER, *ROWS], (",", "\t")), "tab-separated table"),
        (replaced([HEADER, *ROWS], (",", " | ")), "bar-separated table"),
        (
            [f"{HEADER},note", *(f"{row},lap 1 2 3 4 of 7" for row in ROWS)],
            "comma-separated table",
        ),
    ],
    ids=["comma", "space", "semicolon", "tab", "bar and spaces", "numbers in a text cell"],
)
def test_the_summary_names_the_layout(load, rows, described):
    samples, report = load(rows)
    assert_readings(samples)
    assert report.facts["format"] == described


HEADERS = {
    "names, axes and units": (["Time,Gyro,,", ",x,y,z", ",rad/s,rad/s,rad/s", *ROWS], 4),
    "four rows": (["Time,Gyro,,", ",left,left,left", ",x,y,z", ",rad/s,rad/s,rad/s", *ROWS], 5),
    "an upper row that is one cell short": (["Time,Gyro,", ",x,y,z", *ROWS], 3),
    "a title over complete names": (["Bias,test,of,Tuesday", HEADER, *ROWS], 3),
    "names over units, between spaces": (["t gx gy gz", "s rad/s rad/s rad/s", *SPACED], 3),
    "more names than cells": ([f"{HEADER},note,mark", *ROWS], 2),
    "a longer title between spaces": (["t gx gy gz", "now the data will start here", *SPACED], 3),
    "a rule below the names": ([HEADER, "--,--,--,--", *ROWS], 3),
    "a row of blanks below the names": ([HEADER, "null,null,null,null", *ROWS], 3),
    "a comment with numbers below the names": ([HEADER, "# offsets,1,2,3", *ROWS], 3),
    "settings below the names": ([HEADER, "#range,dps,mode,2000", *ROWS], 3),
    "a shorter title below the names": ([HEADER, "walk,left,foot", *ROWS], 3),
    "a title as wide as the rows, among them": (
        [HEADER, *ROWS[:3], "#box,is,now,open", *ROWS[3:]],
        2,
    ),
}


@pytest.mark.parametrize("name", HEADERS)
def test_the_rows_begin_after_the_header(load, name):
    rows, first_line = HEADERS[name]
    samples, report = load(rows)
    assert_readings(samples)
    assert samples.lines[0] == first_line
    assert "no header" not in report.facts["format"]
    assert not report.warnings


@pytest.mark.parametrize("numbers", ["0,1,2,3", "1,2,3,4"])
def test_a_first_row_that_numbers_the_columns_is_no_sample(load, numbers):
    assert_readings(load([numbers, *ROWS])[0])


def test_commas_in_a_cell_between_spaces_are_no_delimiter(load):
    rows = [f"{row} 1 2 3 flags,1,2,3" for row in SPACED]
    assert_readings(load(["t gx gy gz a b c flags", *rows])[0])


def test_a_first_row_that_counts_is_data_if_the_next_is_whole_numbers_too(load):
    samples, _ = load([f"{k},1,2,3" for k in range(0, 100, 10)], time_unit="ms")
    assert_readings(samples, T[:10], np.tile([1, 2, 3], (10, 1)))


def test_pandas_numbers_for_names_may_follow_an_index(load):
    samples, _ = load([",0,1,2,3", *map("{},{}".format, COUNT, ROWS)], gyro="3,4,5")
    assert_readings(samples)
    assert samples.lines[0] == 2


def test_a_message_among_the_first_rows_of_a_table_with_no_header_is_no_header(load):
    samples, report = load([*ROWS[:3], "box,is,now,open", *ROWS[3:]])
    assert_readings(samples)
    assert "line 4 " in report.warnings["bad rows"].message


def test_a_date_and_a_time_between_spaces_share_one_name(load):
    rows = [f"2024-03-01 00:00:0{row}" for row in SPACED]
    assert_readings(load(["time gx gy gz", *rows])[0])


@pytest.mark.parametrize(("delimiter", "extra"), [(",", 1), (";", 4), (" ", 1)])
def test_a_header_that_is_too_short_names_the_first_columns_with_a_warning(load, delimiter, extra):
    samples, report = load(
        replaced([HEADER, *(row + ",7" * extra for row in ROWS)], (",", delimiter))
    )
    assert_readings(samples)
    assert f"names 4 columns but the rows have {4 + extra}" in report.warnings["header"].message


def test_rows_may_begin_as_late_as_line_2000(load):
    assert load(["title"] * 1998 + [HEADER, *ROWS])[0].lines[0] == 2000


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["", "Walk 3", "1,2"], r'three or more numbers \(it starts "Walk 3"\)'),
        ([f'"{row}"' for row in [HEADER, *ROWS]], "is one quoted cell"),
    ],
    ids=["text", "quoted lines"],
)
def test_text_with_no_table_is_described(load, rows, message):
    with pytest.raises(ImuqError, match=message):
        load(rows)


# The decimal mark.


def test_thousands_separators_do_not_make_a_decimal_comma(load):
    rows = [
        f"{1000 * t + 1000:,.0f};{row}"
        for t, row in zip(T, replaced(table("", GYRO), (",", ";")), strict=True)
    ]
    assert_readings(load(["time (ms);gx;gy;gz", *rows])[0], t=T + 1)


def test_commas_in_text_or_in_a_few_damaged_cells_do_not_make_a_decimal_comma(load):
    rows = [
        f"{row};left, right;{'1,5' if k < 5 else 1}"
        for k, row in enumerate(replaced(ROWS, (",", ";")))
    ]
    samples, report = load(["t;gx;gy;gz;note;level", *rows])
    assert_readings(samples)
    assert "decimal comma" not in report.facts["format"]


def test_columns_with_a_point_may_stand_beside_decimal_commas(load):
    rates = replaced(table("", GYRO), (",", ";"), (".", ","))
    samples, report = load(["t;gx;gy;gz;a;b;c", *map("{:.2f};{};1.5;2.5;3.5".format, T, rates)])
    assert_readings(samples)
    assert "decimal comma" in report.facts["format"]


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_commas_late_in_a_log_do_not_change_a_decimal_mark_that_is_known(
    load, in_chunks, delimiter
):
    in_chunks(1000)
    first = "1" if delimiter == "," else "1.0"
    rows = [f'"{10 * k:,}"|0|0|{first if k < 50 else 1}' for k in range(200)]
    samples, _ = load(replaced(["time (ms)|gx|gy|gz", *rows], ("|", delimiter)))
    assert_readings(samples, np.arange(200) / 100, np.tile([0, 0, 1], (200, 1)))


def test_points_group_thousands_where_the_decimal_mark_is_a_comma(load):
    rows = map("1.{:03d};{}".format, 10 * COUNT, replaced(table("", GYRO), (",", ";"), (".", ",")))
    assert_readings(load(["time (ms);gx;gy;gz", *rows])[0], t=T + 1)


def test_a_comma_in_a_number_is_damage_where_the_decimal_mark_is_a_point(load):
    rows = replaced([HEADER, *ROWS], (",", ";"))
    rows[40] = "0.39;0,5;0.5;0.5"
    assert "line 41 " in load(rows)[1].warnings["bad rows"].message


def test_unix_seconds_with_a_decimal_comma_keep_their_nanoseconds(load):
    nanoseconds = 10_000_001 * COUNT
    samples, _ = load(["time;gx;gy;gz", *(f"1700000000,{n:09d};0,1;0,2;0,3" for n in nanoseconds)])
    assert_array_equal(np.rint(samples.t * 1e9), nanoseconds)


# Rows of other widths.


def test_rows_may_leave_out_a_slower_sensors_cells(load):
    header, *long = table("t,g?,a?", T, GYRO, ACCEL)
    absent = (COUNT > 30) & (COUNT % 4 > 0)
    rows = np.where(absent, ROWS, long)
    samples, report = load([header, *rows])
    assert_readings(samples, accel=np.where(absent[:, None], np.nan, ACCEL))
    assert "bad rows" not in report.warnings


def test_a_width_that_under_a_tenth_of_the_rows_have_is_damage(load):
    rows = [f"{row},1,2" if k % 13 != 6 else f"{row[:-5]},2" for k, row in enumerate(ROWS)]
    samples, report = load([f"{HEADER},a,b", *rows])
    assert_readings(samples, T[COUNT % 13 != 6], GYRO[COUNT % 13 != 6])
    assert report.warnings["bad rows"].count == 6


@pytest.mark.parametrize("chunk", [1000, 10**6])
def test_a_row_of_delimiters_is_blank_among_numbers_with_exponents(load, in_chunks, chunk):
    in_chunks(chunk)
    rows = [row.replace(",", "e0,") for row in ROWS]
    samples, report = load([HEADER, *rows[:40], ",,,", *rows[40:]])
    assert_readings(samples)
    assert not report.warnings


def test_an_occasional_row_may_end_in_extra_delimiters_but_not_in_extra_cells(load):
    rows = [HEADER, *ROWS]
    rows[10], rows[20], rows[30] = f"{rows[10]},,", f"{rows[20]},,7", "# t,1,2,3"
    samples, report = load(rows)
    assert_readings(samples, np.delete(T, [19, 29]), np.delete(GYRO, [19, 29], axis=0))
    assert report.warnings["bad rows"].count == 1


def test_rows_that_often_have_an_extra_cell_are_bad_if_the_header_fits_the_others(load):
    rows = [row if k % 4 else row.replace(",", ",7,", 1) for k, row in enumerate(ROWS)]
    samples, report = load([HEADER, ROWS[0], *rows[1:]])
    kept = (COUNT % 4 > 0) | (COUNT == 0)
    assert_readings(samples, T[kept], GYRO[kept])
    assert report.warnings["bad rows"].count == 19


def test_longer_rows_with_no_header_are_kept_unless_they_are_two_rows(load):
    rows = [row if k % 4 else f"{row},1,2,3" for k, row in enumerate(replaced(ROWS, (",-", ",")))]
    assert_readings(load(rows, gyro="2,3,4")[0], gyro=np.abs(GYRO))


def test_a_long_row_of_many_columns_does_not_set_the_width_alone(load):
    t, gyro = motion(25)
    header, *rows = table("t,g?" + ",c" * 700, t, gyro, np.zeros((25, 700)), form="{:g}")
    rows[:3] = [row[:-20] for row in rows[:3]]
    assert_readings(load([header, *rows])[0], t[3:], gyro[3:])


# A last line with no line end.


@pytest.mark.parametrize(
    ("endings", "last", "is_whole"),
    [
        (["10.25"], "9.25", True),
        (["10.25"], "10.2", False),
        (["9.25"], "10.2", False),
        (["10.25", "10.5"], "10.2", True),
        (["5", "", "", ""], "", True),
        (["5"], "", False),
        (["5"], "-", False),
        (["walk", "run"], "", True),
        (["a", "b", "5.25"], "c", True),
        (["a", "5.25", "5.25"], "5.", False),
    ],
)
def test_a_last_cell_is_cut_if_it_is_shorter_than_all_before_it(load, endings, last, is_whole):
    cells = [*np.resize(endings, len(T) - 1), last]
    samples, report = load("\n".join([f"{HEADER},extra", *map("{},{}".format, ROWS, cells)]))
    assert len(samples) == len(T) - (not is_whole)
    assert list(report.warnings) == ([] if is_whole else ["cut line"])


@pytest.mark.parametrize("last", ["# end of log", "  ", ",,"])
def test_a_last_line_that_is_blank_or_a_comment_is_not_cut(load, last):
    samples, report = load("\n".join([HEADER, *ROWS, last]))
    assert_readings(samples)
    assert not report.warnings
