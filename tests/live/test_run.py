"""How a live run ends, and what its files hold while it runs and afterwards."""

import io
import os
import random
import signal
from itertools import chain
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cli.terminal import facts_in, text_stream, written
from tests.devices import RAW_IMU, Autopilot
from tests.live.bench import ctrl_c, paced, read, rows_in, turning
from tests.serial_streams import coning

posix = pytest.mark.skipif(os.name != "posix", reason="needs SIGHUP and /dev/fd")
full_disk = pytest.mark.skipif(not Path("/dev/full").exists(), reason="no device is always full")


def until_closing(live):
    while live.ended is None:
        yield 0.005


def test_duration_counts_from_the_first_sample(live):
    live.run([2.0, *paced(turning(4, count=40), 4)], "--duration", 5, output="-")
    assert live.ended == pytest.approx(7.0)


@pytest.mark.parametrize(("duration", "end"), [(1, 3), (5, 5)])
def test_a_silent_port_gets_the_duration_and_at_least_three_seconds(live, duration, end):
    said = live.run([60], "--duration", duration, "--record", "log.csv", status=1)
    assert live.ended == pytest.approx(end + 0.03, abs=0.031)
    assert said.splitlines()[-1].startswith("error: No bytes have come from port")
    assert not list(Path().iterdir())


def test_noise_at_every_baud_rate_ends_the_run_with_an_error(live):
    noise, bauds = random.Random(0), set()

    def device():
        while True:
            bauds.add(live.port.baud)
            yield from (noise.randbytes(20), 0.5)

    assert "not understood" in live.run(device(), status=1).splitlines()[-1]
    assert {9600, 57_600, 115_200, 921_600} <= bauds and 1200 not in bauds


@pytest.mark.parametrize("options", [[], ["--method", "magnus"], ["--to", "rates"]])
@pytest.mark.parametrize("count", [2, 30])
def test_ctrl_c_saves_rows_that_were_held_back_or_came_as_the_port_closed(live, count, options):
    *frames, last = turning(count=count)
    live.run(chain(paced(frames), [ctrl_c], until_closing(live), [last]), *options)
    assert_allclose(read()[:, 0], np.arange(count) / 20)


@pytest.fixture
def handlers():
    """Restores the signal handlers that a test replaces."""
    before = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_run_at_once_and_its_handler_is_put_back(live, handlers, name):
    number, caught = getattr(signal, name), []
    signal.signal(number, lambda *_: caught.append(live.ended))
    live.run([*paced(turning(count=10)), lambda: signal.raise_signal(number), 5])
    assert 0.5 <= live.ended < 0.6 and rows_in() == 10 and not caught
    signal.raise_signal(number)
    assert caught


@posix
def test_under_nohup_the_run_continues_after_sighup(live, handlers):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    live.run([lambda: signal.raise_signal(signal.SIGHUP), *paced(turning(count=10))])
    assert rows_in() == 10


@pytest.mark.parametrize(("seconds", "statuses"), [(1.9, []), (2.1, [130])])
def test_a_second_ctrl_c_ends_a_run_that_is_stuck(live, monkeypatch, seconds, statuses):
    exits = []
    monkeypatch.setattr(os, "_exit", exits.append)

    def press_twice():
        ctrl_c()
        live.now += seconds
        ctrl_c()

    live.run([*paced(turning(count=10)), press_twice, 60])
    assert exits == statuses


@pytest.mark.parametrize(("count", "status"), [(10, 0), (11, 1)])
def test_a_lost_link_fails_no_reconnect_only_if_samples_are_still_wanted(live, count, status):
    script = [*paced(turning(count=10))][:-1]
    said = live.run([*script, live.unplug, 5], "--no-reconnect", "--count", count, status=status)
    assert rows_in() == 10 and live.ended < 0.6
    assert ("error: port was disconnected" in said) == bool(status)


def test_a_link_that_is_lost_after_ctrl_c_gets_no_warning(live):
    assert "warning" not in live.run([*paced(turning(count=10)), ctrl_c, live.unplug])


@pytest.mark.parametrize(("options", "status"), [([], 0), (["--strict"], 1)])
def test_damaged_frames_are_counted_in_one_warning_which_fails_strict(live, options, status):
    frames = coning("xsens", 30, 20)[0]
    for damaged in 20, 25:
        frames[damaged] = frames[damaged][:30]
    said = live.run(paced(frames), *options, status=status)
    assert said.count("warning: port: dropped 2 damaged frames among 28 samples") == 1
    assert rows_in() == 28


def test_files_are_appended_to_in_batches_and_lack_at_most_a_tenth_of_a_second(live):
    tracked, recorded = [], []

    def device():
        for frame in turning(200, count=300):
            yield from (frame, 1 / 200)
            tracked.append(rows_in())
            recorded.append(rows_in("log.csv"))

    live.run(device(), "--record", "log.csv")
    for rows in tracked, recorded:
        assert (np.arange(1, 301) - rows)[100:].max() <= 0.1 * 200
        assert len(set(rows[100:])) <= 30


def test_a_program_that_reads_the_rows_gets_each_as_it_arrives(live):
    pipe, rows = text_stream(), []

    def device():
        for frame in turning(100, count=60):
            yield from (frame, 0.01)
            rows.append(written(pipe).count("\n") - 1)

    live.run(device(), output="-", stdout=pipe)
    assert rows[40:] == list(range(41, 61))


class Pipe(io.BytesIO):
    def __init__(self, has_reader):
        self.has_reader = has_reader

    def write(self, data):
        if not self.has_reader:
            raise BrokenPipeError
        return super().write(data)


def test_a_closed_output_pipe_is_no_error_and_the_recording_is_complete(live):
    pipe = text_stream(Pipe(has_reader=False))
    said = live.run(paced(turning()), "--record", "log.csv", output="-", stdout=pipe)
    assert "error" not in said and list(Path().iterdir()) == [Path("log.csv")]
    assert rows_in("log.csv") >= len(live.sent) - 1


@full_disk
@pytest.mark.parametrize("options", [[], ["--method", "magnus"], ["--to", "rates"]])
def test_an_error_saves_the_rows_that_were_held_back_and_the_bytes(live, options):
    burst = b"".join(turning(100, count=50))
    script = [burst, *paced(turning(100, start=0.5, count=999), 100)]
    said = live.run(script, "--record", "/dev/full", *options, status=1)
    assert "Cannot write /dev/full" in said.splitlines()[-1]
    received = b"".join(data for time, data in live.sent if time <= live.ended)
    assert_allclose(read()[:, 0], np.arange(received.count(b"\n") - 1) / 100)
    captured = Path(facts_in(said)["rescued"].partition(":")[0]).read_bytes()
    assert captured == b"".join(data for _, data in live.sent) != received


@full_disk
def test_only_the_last_megabyte_is_rescued(live):
    flood = random.Random(0).randbytes(1_200_000)
    script = chain(paced(turning(count=4)), until_closing(live), [flood, 1])
    live.run(script, output="/dev/full", status=1)
    (rescued,) = Path().glob("*.capture")
    assert rescued.read_bytes() == flood[-(2**20) :]


@posix
@full_disk
@pytest.mark.parametrize(("record", "status"), [("log.csv", 0), ("/dev/full", 1)])
def test_no_file_is_left_open(live, recwarn, record, status):
    live.run(paced(turning(count=10)), "--record", record, status=status)
    opened = list(Path("/dev/fd").iterdir())
    assert not [each for each in opened if each.resolve().parent == Path.cwd()]
    assert not [each for each in recwarn if str(Path.cwd()) in str(each.message)]


def test_the_summary_gives_the_final_attitude_and_the_files(live):
    said = live.run(paced(turning(count=21)), "--record", "log.csv", "--baud", 57_600)
    first, *others = said.splitlines()
    facts = facts_in(said)
    assert facts["format"].endswith(" at 57600 baud")
    assert first == f"Reading {facts['format']}, into live.csv" and "Reading" not in str(others)
    assert others[-len(facts) - 1] == "port" and "ignored" not in facts
    assert facts["final"] == "roll 0.00°, pitch 0.00°, yaw 10.00°"
    assert (facts["track"], facts["recording"]) == ("live.csv", "log.csv")


def test_a_track_that_gets_no_row_is_not_in_the_summary(live):
    said = live.run(paced(turning(count=10)), "--start", 99, status=1)
    assert "track" not in facts_in(said) and not Path("live.csv").exists()


@pytest.mark.parametrize(("options", "rate"), [([], 100), (["--rate", 40], 40)])
@pytest.mark.parametrize("protocol", [None, "xsens"])
def test_the_demo_takes_a_rate_and_a_protocol(live, options, rate, protocol):
    options = [*options, "--protocol", protocol] if protocol else options
    said = live.run([0.5], *options, port="--demo")
    assert rows_in() == pytest.approx((live.ended + 0.02) * rate, abs=2)
    assert ("Xsens" in facts_in(said)["format"]) == bool(protocol) and "baud" not in said
    assert "\nthe simulated device\n" in said


def test_bias_auto_prints_the_hint_to_hold_still_once_at_the_start(live):
    def device():
        yield from paced(turning(count=10))
        assert "Hold the sensor still for 3 s" in live.said

    assert live.run(device(), "--bias", "auto").count("hint: ") == 1


@pytest.mark.parametrize("times", [1, 3])
def test_a_warning_is_given_at_once_and_again_at_the_end_only_if_it_recurred(live, times):
    def device():
        for number in range(times + 1):
            yield from paced(turning(start=0.6 * number, count=10))
            if number < times:
                yield from (live.unplug, 0.1, live.plug)
                assert live.said.count("warning: port was disconnected after 10 samples.") == 1

    said = live.run(device())
    again = [line for line in said.partition("\nport\n")[2].splitlines() if "disconnected" in line]
    assert ["(3 in all)" in line for line in again] == [True] * (times > 1)


def exchange(live, autopilot):
    """One step of an autopilot's script."""
    heard, live.heard = bytes(live.heard), bytearray()
    return autopilot.exchange(heard, live.now), 0.05


def test_an_autopilots_request_is_reported_once_and_undone_when_the_output_pipe_closes(live):
    autopilot, pipe = Autopilot(knows=[RAW_IMU], rates={RAW_IMU: 20}), Pipe(has_reader=True)

    def device():
        while "imuq asked" not in live.said:
            yield from exchange(live, autopilot)
        assert autopilot.streams == {RAW_IMU: 100}
        for step in range(20):
            pipe.has_reader = step < 3
            yield from exchange(live, autopilot)

    said = live.run(device(), output="-", stdout=text_stream(pipe))
    exchange(live, autopilot)
    assert autopilot.streams == {RAW_IMU: 20}
    assert said.count(f"imuq {facts_in(said)['request']}\n") == 1


def test_a_device_that_waits_for_a_heartbeat_gets_one_when_its_protocol_is_given(live):
    autopilot = Autopilot(asleep=True)
    script = chain.from_iterable(exchange(live, autopilot) for _ in range(200))
    live.run(script, "--protocol", "mavlink", "--count", 11)
    assert rows_in() == 11
    assert read()[-1, -1] == pytest.approx(np.degrees(0.2 * np.ptp(read()[:, 0])), abs=0.001)


@pytest.mark.parametrize("scheme", ["phyphox", "sensorlogger"])
def test_a_phone_takes_no_protocol(imuq, scheme):
    said = imuq("live", f"{scheme}://", "--protocol", "lines", status=2).stderr
    assert "Drop --protocol" in said
