"""What a live run shows while it runs, in a log file and at a terminal, and the keys it takes."""

import os
import re
from itertools import chain

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.cli.terminal import Terminal, facts_in, written
from tests.live.bench import paced, read, rows_in, turning
from tests.serial_streams import coning

STATUS = r"roll +(\S+)  pitch +(\S+)  yaw +(\S+)  (?:(\S+) Hz  )?(\S+) samples  (\d+) bad frames"


def status_lines(said):
    """Rows of roll, pitch, yaw, rate, samples and bad frames."""
    return np.array([[float(v or "nan") for v in row] for row in re.findall(STATUS, said)])


def test_a_log_file_gets_a_line_a_second_with_the_attitude_and_the_counts(live):
    gyro = 10, -5, 20
    frames = list(turning(gyro=gyro, count=90))
    frames[30] = b"1\xff0,0.0\n"
    said = live.run(paced(frames))
    *angles, rate, samples, bad = status_lines(said).T
    assert "\x1b" not in said and bad.tolist() == [0, 1, 1, 1]
    assert np.diff(samples + bad, prepend=0) == pytest.approx(21, abs=2)
    assert rate == pytest.approx(20, abs=1)
    turned = Rotation.from_rotvec(np.outer((samples + bad - 1) / 20, gyro), degrees=True)
    assert np.transpose(angles[::-1]) == pytest.approx(turned.as_euler("ZYX", True), abs=0.06)


@pytest.mark.parametrize("before", ["nothing", "a faster stream", "a stream and a silence"])
def test_the_rate_is_that_of_the_last_two_seconds_of_the_stream(live, before):
    script, first_right = {
        "nothing": ([1.5], 0),
        "a faster stream": (paced(turning(40, count=40), 40), 2),
        "a stream and a silence": ([*paced(turning(count=10)), 4], 0),
    }[before]

    def device():
        yield from script
        yield 0.01
        shown = len(status_lines(live.said))
        yield from paced(turning(start=live.now * bool(live.sent), count=70))
        rates = status_lines(live.said)[shown + first_right :, 3]
        assert len(rates) and rates == pytest.approx(20, abs=2)

    live.run(device())


def test_a_log_file_gets_no_lines_while_the_device_is_silent(live):
    said = live.run([*paced(turning(count=10)), 20])
    assert len(status_lines(said)) == 3 and "Still listening" not in said


def test_each_reason_for_no_samples_is_given_once_and_the_run_goes_on(live):
    def reasons():
        return [line for line in live.said.splitlines() if line.endswith("Still listening.")]

    def device():
        yield 2.9
        assert not reasons()
        yield 0.3
        assert ["No bytes have come from port" in line for line in reasons()] == [True]
        yield from paced([b"Failed to find MPU6050 chip\n"] * 3, 2)
        assert len(reasons()) == 2 and re.search("not understood.*MPU6050 chip", reasons()[1])
        yield from paced(turning(count=10))

    live.run(device())
    assert len(reasons()) == 2 and rows_in() == 10


@pytest.mark.parametrize("options", [[], ["--protocol", "witmotion"]])
def test_a_device_with_its_gyro_turned_off_gets_an_error_that_names_its_protocol(live, options):
    accelerometer_only = [frame[:11] for frame in coning("witmotion", 20)[0]]
    said = live.run([*paced(accelerometer_only), 2.5], *options, status=1)
    assert len(re.findall("port sends WitMotion.*, but no usable gyro samples", said)) == 2


def test_a_silent_port_is_not_taken_for_the_protocol_that_was_given(live):
    assert "No bytes have come" in live.run([0.1], "--protocol", "witmotion", status=1)


@pytest.fixture
def terminal(request, monkeypatch):
    with Terminal(getattr(request, "param", 80)) as terminal:
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setenv("COLUMNS", str(terminal.columns))
        terminal.streams = {"stdin": terminal.stdin, "stderr": terminal.output}
        yield terminal


@pytest.mark.parametrize("terminal", [0, 30, 50, 200], indirect=True)
def test_the_panel_is_redrawn_in_place_with_a_gauge_for_each_angle(live, terminal):
    def device():
        yield from paced(turning(gyro=(0, 0, 0), count=14))
        *_, roll, pitch, yaw, counts, legend = screen = terminal.screen()
        assert "".join(screen).count("roll") == 1 and legend.startswith("  z zeroes")
        assert re.match(r"  2\d\.\d Hz  1[0-4] samples", counts)
        for line, name, angle, end in zip(
            (roll, pitch, yaw),
            ("roll", "pitch", "yaw"),
            (-90, 30, 179),
            (180, 90, 180),
            strict=True,
        ):
            left, right = re.fullmatch(rf"  {name} +{angle}\.0°  \[( *=*)\|(=* *)\]", line).groups()
            assert len(left) == len(right) and len(line) < terminal.columns
            assert len(line) >= min(terminal.columns, 70) - 4
            bar = right.count("=") - left.count("=")
            assert bar == pytest.approx(len(left) * angle / end, abs=0.5)

    live.run(device(), "--initial-euler=-90,30,179", **terminal.streams)


def test_the_panel_says_what_the_run_waits_for(live, terminal):
    def device():
        for steps, expected in [
            ([0.2], "listening at 115200 baud  0 samples  0 bad frames"),
            ([*paced(turning(count=10)), 2.8], "0.0 Hz  10 samples  0 bad frames"),
            ([0.4], "silent  10 samples  0 bad frames"),
            ([live.unplug, 0.3], "disconnected  10 samples  0 bad frames"),
        ]:
            yield from steps
            assert terminal.screen()[-2:] == [f"  {expected}", "  Ctrl-C quits"]

    live.run(device(), stderr=terminal.output)


@pytest.mark.parametrize("terminal", [300], indirect=True)
def test_messages_stay_on_the_screen_and_the_panel_does_not(live, terminal):
    script = [0.2, *paced(turning(count=12)), live.unplug, 0.3]
    live.run(script, **terminal.streams)
    reading, warning, title, *summary = terminal.screen()
    assert reading.startswith("Reading ") and title == "port"
    assert warning.startswith("warning: port was disconnected after 12 samples")
    assert len(facts_in("\n".join(summary))) == len(summary) and "bad frames" not in str(summary)


@pytest.mark.parametrize(
    ("term", "output", "rows_on_screen", "panel"),
    [
        ("xterm", "live.csv", True, True),
        ("xterm", "-", False, True),
        ("xterm", "-", True, False),
        ("dumb", "live.csv", False, False),
    ],
)
def test_the_panel_needs_a_capable_terminal_that_shows_no_rows(
    live, terminal, monkeypatch, term, output, rows_on_screen, panel
):
    monkeypatch.setenv("TERM", term)
    streams = terminal.streams | ({"stdout": terminal.output} if rows_on_screen else {})
    live.run(paced(turning(count=8)), output=output, **streams)
    assert ("q quits" in written(terminal.output)) == panel


@pytest.mark.parametrize("keys", ["zq", "ZQ"])
def test_z_zeroes_and_q_quits_without_enter_and_the_terminal_is_restored(live, terminal, keys):
    frames, modes = turning(), terminal.modes()

    def device():
        for key in "x\x1bOQ", *keys:  # The first is x and F2.
            yield from paced(next(frames) for _ in range(10))
            terminal.press(key)
        yield from paced(frames)

    live.run(device(), "--record", "log.csv", **terminal.streams)
    assert 1.5 <= live.ended < 1.7 and terminal.modes() == modes
    (zeroed,) = np.flatnonzero(read("log.csv")[:, -1])
    t, yaw = read()[:, [0, -1]].T
    assert 1.0 <= t[zeroed] <= 1.15
    assert yaw == pytest.approx(10 * (t - t[zeroed] * (t >= t[zeroed])), abs=0.001)


@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_background_job_neither_reads_the_terminal_nor_changes_its_modes(
    live, terminal, monkeypatch, from_the_start
):
    """The system would stop a background job that read the terminal or changed its modes."""
    foreground, modes = [os.getpgrp() + from_the_start], []
    monkeypatch.setattr(os, "tcgetpgrp", lambda _: foreground[-1])

    def go_to_the_background():
        foreground.append(os.getpgrp() + 1)
        modes.append(terminal.modes())
        terminal.press("q\n")

    said = live.run([0.1, go_to_the_background, *paced(turning(count=10))], **terminal.streams)
    assert rows_in() == 10 and [terminal.modes()] == modes
    assert ("q quits" in said) != from_the_start and terminal.stdin.readline() == "q\n"


def test_a_closed_terminal_does_not_end_the_recording(live, terminal):
    script = chain([0.2, terminal.hang_up], paced(turning(count=10)), [live.unplug, 0.2])
    live.run(script, **terminal.streams)
    assert rows_in() == 10
