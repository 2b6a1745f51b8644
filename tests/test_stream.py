"""The parts that every stage relies on: memory stays flat, and observers see every row in time."""

import numpy as np
import pytest

from imuq.errors import printable
from imuq.samples import Samples
from imuq.stream import Block, Mark, Observer, Tap, call_ahead


class Times(Observer):
    def __init__(self):
        self.blocks, self.concluded = [], False

    def observe(self, block):
        assert not self.concluded
        self.blocks.append(block.t)

    def conclude(self):
        self.concluded = True


@pytest.mark.parametrize(
    ("t", "sizes"),
    [
        (5 + np.arange(20) / 8, [1, 8, 8, 3]),
        (5 + np.arange(600) / 4096, [1, 256, 256, 87]),
        (np.array([5, 5.1, 2, 2.1]), [1, 2, 1]),
    ],
    ids=["each second", "each 256 rows", "when the clock goes back"],
)
def test_single_rows_are_gathered_for_observers_and_passed_on_at_once(t, sizes):
    tap = Tap(seen := Times())
    for row in Block(t).split(1):
        assert list(tap.push(row)) == [row]
    assert not list(tap.flush()) and seen.concluded
    assert list(map(len, seen.blocks)) == sizes and (np.concatenate(seen.blocks) == t).all()


def test_call_ahead_returns_results_in_order_with_at_most_two_calls_pending():
    made = []

    def calls():
        for number in range(20):
            made.append(number)
            yield lambda number=number: number

    for number, result in enumerate(call_ahead(calls())):
        assert result == number and min(number + 2, 20) <= len(made) <= number + 3


def test_gathering_leaves_the_rows_of_a_block_without_marks_unmarked():
    blocks = [Block(np.zeros(2)), Block(np.ones(2)).mark(Mark.GAP, [1])]
    np.full(4, 255, np.uint8)  # Leaves memory that is not zero for numpy to hand out again.
    assert Block.gather(blocks, 4).marks.tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("order", "CF")
def test_chosen_rows_keep_their_memory_order(order):
    gyro = np.arange(30.0).reshape(10, 3).copy(order)
    taken = Samples(np.arange(10.0), gyro=gyro).take(np.array([1, 4, 5])).gyro
    assert (taken == gyro[[1, 4, 5]]).all() and taken.flags[order]


def test_text_is_cut_to_its_limit_and_control_characters_are_escaped():
    assert [printable(text, 5) for text in ("abcde", "abcdef", "a\x1b")] == [
        "abcde",
        "abcd…",
        r"a\x1b",
    ]
