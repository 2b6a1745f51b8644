from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from imuq.writers.decimals import Cells, format_rows


@given(
    st.lists(st.floats(-1e14, 1e14) | st.floats(-2, 2), min_size=1, max_size=40), st.integers(0, 15)
)
def test_text_is_the_number_to_half_a_last_digit(values, decimals):
    text = format_rows([Cells(np.array(values * 100), decimals, b"")]).decode().split()
    for cell, value in zip(text, values, strict=False):
        assert cell == f"{Decimal(cell):z.{decimals}f}"
        assert abs(Decimal(cell) - Decimal(value)) <= Decimal("0.63").scaleb(-decimals)


@pytest.mark.parametrize("rows", [1, 200])
def test_rounding_carries_negative_zero_and_non_finite_values_are_formatted(rows):
    values = [0.9999999996, -1e-12, -9999.9999999996, np.nan, -np.inf]
    cells = [Cells(np.full(rows, -0.000000001), 9, b"t=", 1_700_000_000)]
    cells += [Cells(np.full(rows, value), 9) for value in values]
    line = b"t=1699999999.999999999,1.000000000,0.000000000,-10000.000000000,nan,-inf;\n"
    assert format_rows(cells, b";\n") == line * rows


COLUMNS = {
    "quaternion": [0.0, 1.0, -1.0, 0.70710678118, -0.25, -1e-20],
    "just under 10": [9.9996, -8.125],
    "angles": [179.99999999, -180.0, 12.3456789, -0.04],
    "just under 200": [199.9999999999999, -3.0],
    "negative only": [-12345.678, -250.0, -0.001],
    "rounding to one digit more": [9999.9999999999, 3.0],
    "zeros inside": [100_000_002.0, 10_000.0, 999.0, 0.0, -20_030.0],
    "too large for int64": [1e20, -3.0],
    "too negative for int64": [-1e20, 3.0],
    "not finite": [np.inf, np.nan, -1e-20],
}


@pytest.mark.parametrize("column", COLUMNS)
def test_a_long_column_has_the_digits_that_python_prints(column):
    values = COLUMNS[column] * 60
    for decimals in 0, 1, 2, 3, 5, 6, 9, 12:
        expected = "".join(f",{value:z.{decimals}f}\n" for value in values)
        assert format_rows([Cells(np.array(values), decimals)]).decode() == expected


@pytest.mark.parametrize("rows", [1, 100])
@pytest.mark.parametrize("origin", [5, -5, 1, 10_000, 99_999_999, -1_700_000_000, 10**17])
def test_the_origin_is_added_exactly(origin, rows):
    values = [-2.25, 0.000000001, 9999.5] * rows
    text = format_rows([Cells(np.array(values), 9, b"", origin)]).decode().split()
    assert list(map(Decimal, text)) == [origin + Decimal(str(value)) for value in values]
