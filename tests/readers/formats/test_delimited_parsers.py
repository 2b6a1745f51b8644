"""The bulk parsers give the same rows as the cell-by-cell one, whatever the lines hold."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from imuq.readers.formats import delimited
from imuq.readers.formats.layout import find_layout
from imuq.readers.protocols.lines import _parse_plain_rows

NUMBERS = st.builds("{:.{}f}".format, st.floats(-1e7, 1e7), st.integers(0, 9))
ODD = st.sampled_from(["", "nan", "1e-3", "+2", ".5", "5.", "-", "1.2.3", "x", " 7", "1_0", "#"])
LINES = st.lists(st.lists(NUMBERS | ODD, min_size=3, max_size=5), max_size=3)


@pytest.mark.parametrize("marks", [",.", ";,", "\t."])
@given(usual=st.lists(NUMBERS, min_size=4, max_size=4), odd=LINES, place=st.integers(0, 200))
def test_the_parsers_agree(marks, usual, odd, place):
    def written(cells):
        return marks[0].join(cell.replace(".", marks[1]) for cell in cells)

    layout = find_layout([written("tabc"), *[written(["1.5", "2.25", "3.5", "4.5"])] * 9])
    lines = [written(usual)] * 200
    lines[place:place] = map(written, odd)
    text, numbers = "\n".join([*lines, ""]).encode(), list(range(1, len(lines) + 1))
    careful = delimited.parse_lines(layout, lines)

    quick = [
        delimited.parse_chunk(layout, text, 1, range(4)),
        _parse_plain_rows(layout, lines, numbers),
    ]
    with patch.object(delimited, "parse_plain", lambda *_: None):
        quick.append(delimited.parse_chunk(layout, text, 1, range(4)))
    for rows in (rows for rows in quick if rows is not None):
        assert np.array_equal(rows.lines, careful.lines) and rows.skipped == careful.skipped
        assert_allclose(rows.readings(range(4)), careful.readings(range(4)), rtol=1e-15)


def test_the_parsers_agree_on_a_cell_that_ends_in_its_decimal_comma():
    layout = find_layout(["t;a;b;c", *["1,5;2,25;3,5;4,5"] * 9])
    lines = ["1;2;3;5,", *["0;0;0;0"] * 200]
    by_cell = delimited.parse_lines(layout, lines)
    bulk = delimited.parse_chunk(layout, "\n".join([*lines, ""]).encode(), 1, range(4))
    assert_allclose(bulk.readings(range(4)), by_cell.readings(range(4)))


@pytest.mark.parametrize(
    ("row", "odd"),
    [
        ("{k},1e-3,2,3", "{k},1e-3,2"),
        ("{k},1e-3,2,3", "{k},oops,2,3"),
        ("{k} 1e-3 2 3", "{k} 1e-3 2 3 4"),
        ("{k};1,0e-3;2;3", "#{k};1;2;3"),
        ('{k}, "0.001", 2, 3, "a, b"', '{k}, "0.001, 2, 3, "a, b"'),
        ("{k},1e-3,2,3,{word}", "{k},1e-3,2"),
        ("{k},1e-3,2,,4", "{k},1e-3,2,3"),
    ],
)
@pytest.mark.parametrize("places", [[], [0, 50]], ids=["none odd", "two odd"])
def test_pandas_takes_all_the_usual_lines_and_no_others(row, odd, places):
    lines = [(odd if k in places else row).format(k=k, word="x" * (k % 5)) for k in range(100)]
    text = "\n".join([*lines, ""]).encode()
    columns, usual = delimited.parse_general(find_layout(lines), text, range(4))
    assert np.flatnonzero(~usual).tolist() == places
    assert_allclose(columns[0], np.delete(range(100), places))
    assert_allclose(columns[1], 1e-3)


@pytest.mark.parametrize("other", ["#1,2,3,4", "1,2", '1,2,3,"4'])
def test_the_usual_line_is_a_whole_row_even_where_others_outnumber_it(other):
    text = f"{other}\n{other}\n5,6,7,8\n".encode() * 10
    columns, usual = delimited.parse_general(find_layout(["1,2,3,4"]), text, range(4))
    assert usual.tolist() == [False, False, True] * 10
    assert_allclose(columns[0], 5)


def test_a_short_and_a_long_line_are_both_found_though_their_cell_counts_cancel():
    text = b"1,2,3,4\n" * 30 + b"1,2,3\n1,2,3,4,5\n"
    _, usual = delimited.parse_general(find_layout(["1,2,3,4"]), text, range(4))
    assert np.flatnonzero(~usual).tolist() == [30, 31]
