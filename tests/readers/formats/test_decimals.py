"""The numpy parser of plain decimals, against Python's `float`."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from imuq.readers.formats.decimals import parse_plain
from imuq.readers.formats.layout import find_layout

LAYOUT = find_layout(["1.5,2.5,3.5"] * 5)
PLAIN = r"-?(\d+\.?\d*|\.\d+)"


@given(
    st.lists(
        st.from_regex(r"-?[0-9]{0,12}\.?[0-9]{0,20}", fullmatch=True)
        | st.floats().map(repr)
        | st.text("0123456789.-+/: e", max_size=12),
        min_size=1,
        max_size=10,
    )
)
def test_a_cell_is_read_as_python_reads_it_or_left_alone(cells):
    lines = [f"1,{cell},2\n" for cell in cells] + ["1,2,3\n"] * 500
    columns, plain = parse_plain(LAYOUT, "".join(lines).encode(), [1])
    values = iter(columns[1])
    for cell, taken in zip(cells, plain, strict=False):
        if taken:
            assert re.fullmatch(PLAIN, cell)
            assert next(values) == pytest.approx(float(cell), rel=5e-16 * (len(cell) > 15), abs=0)
        else:
            assert len(cell) > 18 or not re.fullmatch(PLAIN, cell)


def test_lines_of_another_width_and_comments_are_left_alone():
    _, plain = parse_plain(LAYOUT, b"1,2\n#1,2,3\n1,2,3,4\n\n" + b"1,2,3\n" * 500, [1, 2])
    assert np.flatnonzero(~plain).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("marks", [",.", ";,"])
@pytest.mark.parametrize("digits", [1, 7, 8, 15, 16, 17])
def test_plain_cells_of_every_length_are_taken(marks, digits):
    delimiter, mark = marks
    number = "12345678901234567"[:digits]
    cells = [f"{sign}{number[:k]}.{number[k:]}" for k in range(digits + 1) for sign in ("", "-")]
    layout = find_layout([delimiter.join([f"1{mark}5"] * 3)] * 5)
    text = "".join(f"{cell.replace('.', mark)}{delimiter}1{delimiter}2\n" for cell in cells)
    columns, plain = parse_plain(layout, text.encode(), [0])
    assert plain.all()
    assert_allclose(columns[0], list(map(float, cells)), rtol=5e-16 * (digits > 15))


@pytest.mark.parametrize("cell", ["1.2.3", "1e3", "", "-", ".", "9" * 19, "0." + "0" * 30 + "1"])
def test_a_cell_that_is_not_plain_is_left_alone(cell):
    _, plain = parse_plain(LAYOUT, f"1,2.5,3\n1,{cell},3\n".encode() + b"1,2.5,3\n" * 100, [1])
    assert np.flatnonzero(~plain).tolist() == [1]


def test_long_whole_numbers_are_exact():
    stamps = [1_700_000_000_000_000_001 + k for k in range(200)]
    lines = [f"{stamp},2,3" for stamp in [*stamps, "17.5", "-17"]]
    columns, plain = parse_plain(find_layout(lines), "\n".join([*lines, ""]).encode(), [0])
    assert columns[0].tolist() == stamps
    assert np.flatnonzero(~plain).tolist() == [200, 201]


def test_the_commonest_of_several_widths_is_taken():
    layout = find_layout(["1,2,3", "1,2,3,4"] * 10)
    _, plain = parse_plain(layout, b"1,2,3\n" + b"1,2,3,4\n" * 100, [0])
    assert np.flatnonzero(~plain).tolist() == [0]
    assert parse_plain(layout, b"1,2,3\n" * 100, [3]) is None


@pytest.mark.parametrize("odd", [b"1,2e3,3\n", b"1,2\n", b'"a,1,b"\n'])
def test_a_table_with_many_other_lines_or_any_quotes_is_declined(odd):
    count = 1 if b'"' in odd else 10
    assert parse_plain(LAYOUT, odd * count + b"1,2,3\n" * 100, [1]) is None
