"""The live window: its picture, its process, and what a run exchanges with that process."""

import io
import os
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backend_bases import KeyEvent, TimerBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from imuq.live import drawing
from imuq.live.drawing import Picture
from imuq.live.window import Window
from imuq.simulation import Sensor, Spin, simulate
from tests.live.bench import paced, read, rows_in, turning
from tests.serial_streams import TIMEOUT_SECONDS, wait_until


def test_the_angles_end_at_now_and_break_where_they_wrap():
    track = simulate(Spin((0, 0, np.radians(50))), 5)[1]
    picture = Picture(Figure(), "enu")
    picture.show(np.column_stack([track.t, track.q]))
    ago, yaw = picture.lines[2].get_data()
    assert (ago[0], ago[-1], yaw[-1]) == pytest.approx((-5, 0, -110))
    assert np.isnan(yaw).sum() == 1
    assert np.nanmax(np.abs(np.diff(yaw))) == pytest.approx(0.5)


def test_a_window_that_cannot_open_does_not_block_and_reports_the_cause(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    track = simulate(Spin(), 600, Sensor(rate=100))[1]  # Many times what a pipe holds.
    with Window("port", "enu") as window:
        for block in track.split(100):
            window.add(block)
        assert "no display" in wait_until(lambda: window.failure) and not window.keys()


def test_the_window_shows_the_last_ten_seconds_and_passes_keys_on(monkeypatch, capsys):
    """The window's process, run in this one. The test stands in for the toolkit's event loop."""
    track = simulate(Spin((0, 0, np.radians(10))), 12, Sensor(rate=100))[1]
    rows = np.column_stack([track.t, track.q]).tobytes()
    timer, exits, shown = TimerBase(), [], []

    def event_loop():
        wait_until(lambda: exits)  # The end of its input, which is the end of the run.
        shown.append(figure := pyplot.gcf())
        figure.canvas.draw()
        for function, arguments, keywords in list(timer.callbacks):
            function(*arguments, **keywords)
        for key in "x", "z", "f2":
            figure.canvas.callbacks.process("key_press_event", KeyEvent("key", figure.canvas, key))

    pyplot.switch_backend("agg")
    monkeypatch.setattr(drawing, "has_display", lambda: True)
    monkeypatch.setattr(FigureCanvasAgg, "new_timer", lambda *_, **__: timer)
    monkeypatch.setattr(pyplot, "show", event_loop)
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(rows + b"cut")))
    monkeypatch.setattr(os, "_exit", exits.append)
    try:
        drawing.main("port", "enu")
    finally:
        pyplot.close("all")
    assert capsys.readouterr().out == "zq" and exits == [0, 0]  # Closing the window is q.

    scene, chart = shown[0].axes
    ago, yaw = chart.lines[2].get_data()
    assert_allclose(ago, np.linspace(-10, 0, 1001), atol=1e-9)
    assert_allclose(yaw, 120 + 10 * ago, atol=1e-6)
    assert chart.get_xlim() == pytest.approx((-10, 0), abs=0.2)
    assert chart.get_ylim() == pytest.approx((-180, 180), abs=10)
    assert "(s)" in chart.get_xlabel() and "(°)" in chart.get_ylabel()
    assert [text.get_text() for text in chart.get_legend().texts] == ["roll", "pitch", "yaw"]
    assert "z zeroes" in scene.get_title("left") + scene.get_title()
    (readout,) = [text for text in scene.texts if "yaw" in text.get_text()]
    assert readout.get_text().split() == ["roll", "0.0°", "pitch", "0.0°", "yaw", "120.0°"]
    assert all(shown[0].bbox.contains(*corner) for corner in readout.get_window_extent().corners())


def test_with_no_display_the_process_ends_before_it_draws(monkeypatch):
    pyplot.switch_backend("agg")
    monkeypatch.setattr(os, "_exit", lambda status: None)
    with pytest.raises(SystemExit) as ended:
        drawing.main("port", "enu")
    assert ended.value.code and not pyplot.get_fignums()


@pytest.fixture
def window_is(imuq, monkeypatch):
    """Put a shell script in the place of the window's process."""
    if os.name != "posix":
        pytest.skip("no shell")

    def install(commands):
        script = Path("window.sh").absolute()
        script.write_text(f"#!/bin/sh\ncd '{script.parent}'\n{commands}\n")
        script.chmod(0o755)
        monkeypatch.setattr(sys, "executable", str(script))

    return install


def until(condition):
    """A script that gives another process real time, while the run goes on slowly."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
        yield 0.01


def test_the_window_gets_a_hundred_rows_a_second_and_ends_with_the_run(live, window_is):
    window_is("echo $$ > pid; exec cat > rows")
    rows, threads = Path("rows"), set(threading.enumerate())

    def device():
        yield from paced(turning(256, count=128), 256)
        yield from until(lambda: rows.exists() and rows.stat().st_size >= 50 * 5 * 8)

    live.run(device(), "--plot")
    first_of_each_hundredth = np.ceil(np.arange(50) * 2.56 - 1e-9).astype(int)
    assert_allclose(
        np.fromfile(rows).reshape(-1, 5), read()[first_of_each_hundredth, :5], atol=1e-9
    )
    with pytest.raises(ProcessLookupError):
        os.kill(int(Path("pid").read_text()), 0)
    wait_until(lambda: set(threading.enumerate()) <= threads)


def test_closing_the_window_ends_the_run(live, window_is):
    window_is("head -c 40 > /dev/null; printf q")

    def device():
        yield from paced(turning(count=10))
        yield from until(lambda: live.ended)

    assert "warning" not in live.run(device(), "--plot")


def test_the_run_goes_on_when_the_window_fails(live, window_is):
    window_is("exit 7")

    def device():
        yield from until(lambda: "warning" in live.said)
        yield from paced(turning(count=10))

    said = live.run(device(), "--plot")
    assert said.count("--plot has no window: its process ended with status 7.") == 1
    assert "in all" not in said and rows_in() == 10
