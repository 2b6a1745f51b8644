"""The joiner, against a search for each reading's nearest row."""

import numpy as np
import pytest

from imuq.readers.timing import join
from imuq.readers.timing.join import Joiner


def tagged(t):
    """Readings (t, −t, 1), so that a joined value identifies its time."""
    return np.column_stack([t, -t, np.ones(len(t))])


def joined(streams, rng=None, **options):
    """Push the streams whole, or cut and interleaved at random."""
    joiner, out = Joiner(streams.keys() - {"gyro"}, **options), []
    left = dict(streams)
    while left:
        name = rng.choice(sorted(left)) if rng else next(iter(left))
        count = rng.integers(2, 40) if rng else len(left[name])
        t, left[name] = left[name][:count], left[name][count:]
        joiner.push(name, t, tagged(t))
        if not len(left[name]):
            del left[name]
            joiner.end(name)
        out.append(joiner.take()[1])
    return {name: np.concatenate([part[name] for part in out]) for name in streams}


@pytest.mark.parametrize("seed", range(4))
def test_each_reading_goes_to_the_nearest_row_however_the_streams_arrive(seed):
    rng = np.random.default_rng(seed)
    t = np.arange(300) / 100
    rows = rng.integers(0, 300, 900), np.arange(0, 300, 10)
    accel, mag = (np.sort(t[k] + rng.uniform(-0.004, 0.004, len(k))) for k in rows)
    found = joined({"gyro": t, "accel": accel, "mag": mag}, rng)
    assert np.array_equal(found["gyro"], tagged(t))
    for name, own in ("accel", accel), ("mag", mag):
        nearest = np.abs(own[:, None] - t).argmin(axis=1)
        means = [own[nearest == k].mean() if k in nearest else np.nan for k in range(300)]
        np.testing.assert_allclose(found[name][:, 0], means)


def test_readings_outside_the_gyro_and_in_its_gaps_are_left_out():
    t = np.r_[100:200, 400:500] / 100
    found = joined({"gyro": t, "accel": np.arange(700) / 100})
    assert np.abs(found["accel"][:, 0] - t).max() < 0.03


def test_a_first_reading_that_is_a_little_late_goes_to_the_first_row():
    t = np.arange(100) / 100
    found = joined({"gyro": t, "accel": t[6::10], "mag": t[30::10]})
    assert found["accel"][0, 0] == 0.06
    assert np.isnan(found["mag"][:30]).all()


def test_a_wrap_and_outlier_stamps_lose_only_a_few_readings():
    t = np.arange(20_000) / 100 % 65.536
    gyro, accel = t.copy(), t + 0.001
    gyro[[500, 9000]], accel[[700, 15_000]] = (0, np.nan), (1e9, -50)
    found = joined({"gyro": gyro, "accel": accel}, np.random.default_rng(1))
    assert np.sum(~(np.abs(found["accel"][:, 0] - t) < 0.002)) < 20


def test_a_stream_with_no_readings_delays_rows_by_at_most_max_wait_and_is_read_next():
    joiner, t = Joiner(["mag"], max_wait=0.25), np.arange(11) / 10
    joiner.push("gyro", t, tagged(t))
    times, values = joiner.take()
    assert times.tolist() == t[:8].tolist()
    assert np.isnan(values["mag"]).all()

    def empty_stream(name):
        order_of_reading.append(name)
        yield from ()

    order_of_reading = []
    list(joiner.run({name: empty_stream(name) for name in ("gyro", "mag")}))
    assert order_of_reading == ["mag", "gyro"]


def test_the_number_of_waiting_gyro_rows_is_bounded(monkeypatch):
    monkeypatch.setattr(join, "MAX_WAITING_ROWS", 100)
    joiner, t = Joiner(["mag"]), np.arange(1000) / 100
    joiner.push("gyro", t, tagged(t))
    assert len(joiner.take()[0]) == 900


def test_the_oldest_readings_are_dropped_while_no_gyro_rows_arrive(monkeypatch):
    monkeypatch.setattr(join, "MAX_WAITING_ROWS", 100)
    joiner, t = Joiner(["mag"]), np.arange(1000) / 100
    for piece in t.reshape(-1, 10):
        joiner.push("mag", piece, tagged(piece))
    joiner.push("gyro", t, tagged(t))
    joiner.end()
    found = joiner.take()[1]["mag"][:, 0]
    assert np.isnan(found[:880]).all()
    assert np.array_equal(found[900:], t[900:])


def test_a_reading_halfway_between_two_rows_goes_to_the_later():
    t = np.arange(100) / 100
    found = joined({"gyro": t, "accel": t - 0.005})
    np.testing.assert_allclose(found["accel"][:, 0], t - 0.005)


@pytest.mark.parametrize(
    ("step", "after", "kept"),
    [(0.01, 0.04, True), (0.01, 0.06, False), (1, 0.4, True), (1, 0.6, False)],
)
def test_the_last_row_takes_readings_up_to_50_ms_or_half_a_step_after_it(step, after, kept):
    t = step * np.arange(10)
    found = joined({"gyro": t, "accel": np.append(t[:-1], t[-1] + after)})
    np.testing.assert_allclose(found["accel"][-1, 0], t[-1] + after if kept else np.nan)


def test_an_incomplete_reading_is_left_out_of_the_mean_of_its_row():
    joiner, t = Joiner(["accel"]), np.arange(4) / 100
    joiner.push("gyro", t, tagged(t))
    joiner.push("accel", t.repeat(2), np.tile([[1, 2, 3], [4, np.nan, 6]], (4, 1)))
    joiner.end()
    assert joiner.take()[1]["accel"].tolist() == [[1, 2, 3]] * 4


def test_only_the_first_reading_is_ever_moved_to_an_earlier_row():
    t = np.arange(300) / 100
    found = joined({"gyro": t, "mag": t[6::10]}, np.random.default_rng(0))
    assert np.flatnonzero(np.isfinite(found["mag"][:, 0])).tolist() == [0, *range(16, 300, 10)]


def test_readings_stay_with_their_rows_through_a_restart_of_the_clock():
    t = np.r_[500:1000, 0:700] / 100
    found = joined({"gyro": t, "accel": t + 0.001}, np.random.default_rng(0))
    away = np.abs(np.arange(len(t)) - 500) > 1
    np.testing.assert_allclose(found["accel"][away, 0], t[away] + 0.001)


def test_with_a_max_wait_of_zero_a_reading_after_the_last_row_goes_to_the_next():
    joiner, t = Joiner(["accel"], max_wait=0), np.arange(4) / 100
    joiner.push("accel", t, tagged(t))
    for piece in t[:2], t[2:]:
        joiner.push("gyro", piece, tagged(piece))
        assert np.array_equal(joiner.take()[1]["accel"], tagged(piece))
