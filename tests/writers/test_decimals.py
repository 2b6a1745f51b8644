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
def test_edges(rows):
    values = [0.9999999996, -1e-12, -9999.9999999996, np.nan, -np.inf]
    cells = [Cells(np.full(rows, -0.000000001), 9, b"t=", 1_700_000_000)]
    cells += [Cells(np.full(rows, value), 9) for value in values]
    line = b"t=1699999999.999999999,1.000000000,0.000000000,-10000.000000000,nan,-inf;\n"
    assert format_rows(cells, b";\n") == line * rows
