"""`imuq integrate`: its track and summary, several logs, failures and signals."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from imuq.readers.formats import files
from imuq.rotation import angle_between, from_euler
from tests.cli.terminal import facts_in
from tests.tables import HEADER, lines, save, scalar_loop, wobble

T, GYRO = wobble()
LOG = lines(T, GYRO)
IMUQ = [sys.executable, "-m", "imuq"]


def track(path="log.track.csv"):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def test_writes_the_standard_track_and_a_summary(imuq):
    result = imuq("integrate", save("log.csv", LOG))
    assert Path("log.track.csv").read_text().splitlines()[:2] == [
        "t,qw,qx,qy,qz,roll_deg,pitch_deg,yaw_deg",
        "0.000000000,1.000000000,0.000000000,0.000000000,0.000000000,0.000000,0.000000,0.000000",
    ]
    assert angle_between(track()[:, 1:5], from_euler(np.radians(track()[:, 5:]))).max() < 1e-7
    assert not result.stdout
    for fact in "200 over 1.990 s, 100 Hz", "rad/s (header)", "yaw", "log.track.csv":
        assert fact in result.stderr
    assert "warning" not in result.stderr
    final = "roll {:.2f}°, pitch {:.2f}°, yaw {:.2f}°".format(*track()[-1, 5:])
    assert facts_in(result.stderr)["final"] == final


@pytest.mark.parametrize("chunk", [1 << 19, 1 << 22])
def test_equals_the_scalar_loop_on_uneven_steps(imuq, monkeypatch, chunk):
    monkeypatch.setattr(files, "CHUNK_BYTES", chunk)
    t = np.cumsum(np.random.default_rng(1).uniform(0.004, 0.016, 40_000)).round(6)
    gyro = wobble(len(t))[1]
    imuq("integrate", save("log.csv", lines(t, gyro)), "--precision", 15)
    assert angle_between(track()[:, 1:5], scalar_loop(t, gyro)).max() < 1e-9


def test_options_set_the_columns_unit_axes_and_initial_attitude(imuq):
    save("log.csv", lines(GYRO[:, [2, 0, 1]] * [-1, 1, 1] * 1000, header="a,b,c"))
    options = "--gyro a,2,c --rate 100 --gyro-unit deg/s --gyro-scale 0.001 --axes y,z,-x"
    imuq("integrate", "log.csv", *options.split(), "--initial", "0,1,0,0")
    assert_allclose(track()[:, 1:5], scalar_loop(T, np.radians(GYRO), (0, 1, 0, 0)), atol=1e-9)


def test_raw_timing_integrates_across_a_gap_and_the_default_holds_the_attitude(imuq):
    t = T + 2 * (T > 1)
    imuq("integrate", save("log.csv", lines(t, GYRO)), "--timing", "raw")
    assert_allclose(track()[:, 1:5], scalar_loop(t, GYRO), atol=1e-9)
    assert "line 103" in imuq("integrate", "log.csv").stderr
    assert_allclose(track()[101, 1:], track()[100, 1:])


def test_standard_input_and_output_give_the_same_track_as_files(imuq):
    imuq("integrate", save("log.csv", LOG))
    piped = imuq("integrate", "-", "-o", "-", stdin=Path("log.csv").read_bytes())
    assert piped.stdout == Path("log.track.csv").read_text()
    assert imuq("integrate", "-", stdin=Path("log.csv").read_bytes()).stdout == piped.stdout


def test_a_closed_pipe_ends_quietly(tmp_path):
    command = [*IMUQ, "integrate", save(tmp_path / "log.csv", lines(*wobble(9000))), "-o", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (None, [], "No such file"),
        ("", [], "empty"),
        (LOG, ["--gyro", "a,b,c"], 'no column "a"'),
        (lines(GYRO, header="gx,gy,gz"), [], "--rate"),
        ([*LOG, "junk"], ["--strict"], "--strict"),
        (lines(T, GYRO, header="t,\x1b[2Ja,b,c"), [], r"\x1b[2Ja"),
    ],
)
def test_a_failure_leaves_earlier_output_intact(imuq, content, options, cause):
    save("log.track.csv", "earlier")
    if content is not None:
        save("log.csv", content)
    said = imuq("integrate", "log.csv", *options, status=1).stderr
    assert cause in said
    assert len(said.splitlines()) <= 2
    assert Path("log.track.csv").read_text() == "earlier"
    assert not list(Path().glob(".*"))


def test_a_full_disk_leaves_earlier_output_intact(tmp_path):
    resource = pytest.importorskip("resource")
    save(tmp_path / "log.csv", LOG)
    save(tmp_path / "log.track.csv", "earlier")
    done = subprocess.run(
        [*IMUQ, "integrate", "log.csv"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
    )
    assert done.returncode == 1
    assert done.stderr.startswith("error: Cannot write log.track.csv")
    assert {p.name: p.read_text()[:7] for p in tmp_path.iterdir()} == {
        "log.csv": HEADER[:7],
        "log.track.csv": "earlier",
    }


def test_never_replaces_its_input(imuq):
    Path("link.csv").symlink_to(save("log.csv", LOG))
    assert "would be replaced" in imuq("integrate", "log.csv", "-o", "link.csv", status=2).stderr
    assert Path("log.csv").read_text().startswith(HEADER)


def test_a_bad_log_does_not_stop_the_others_and_equal_names_gain_their_folders(imuq):
    for folder, count in ("a", 50), ("b", 60):
        Path(folder).mkdir()
        save(f"{folder}/log.csv", LOG[: count + 1])
    paths = "a/log.csv", save("bad.csv", ""), "b/log.csv"
    assert "bad.csv is empty" in imuq("integrate", *paths, "--output-dir", "out", status=1).stderr
    rows = {path.name: len(track(path)) for path in Path("out").iterdir()}
    assert rows == {"a-log.track.csv": 50, "b-log.track.csv": 60}


def test_plot_draws_beside_the_track(imuq):
    said = imuq("integrate", save("log.csv", LOG), "--plot").stderr
    assert facts_in(said)["picture"] == "log.track.png"
    assert Path("log.track.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "options", ["--rate 0", "--rate nan", "--axes x,x,y", "--gyro 1,2", "--precision 16"]
)
def test_an_invalid_option_value_is_a_usage_error_and_writes_nothing(imuq, options):
    imuq("integrate", save("log.csv", LOG), *options.split(), status=2)
    assert not Path("log.track.csv").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("log.csv other.csv -o out.csv", "-o names a single track"),
        ("log.csv -o out.csv --output-dir out", "-o names a single track"),
        ("log.csv -", "must be the only log"),
        ("log.csv other.csv --at -", "only once"),
    ],
)
def test_conflicting_inputs_and_outputs_are_a_usage_error(imuq, words, message):
    logs = [save(name, LOG) for name in ("log.csv", "other.csv")]
    assert message in imuq("integrate", *words.split(), status=2).stderr
    assert sorted(path.name for path in Path().iterdir()) == logs


@pytest.mark.parametrize("plot", [[], ["--plot"]])
def test_a_late_fault_fails_strict_with_or_without_a_picture(imuq, plot):
    t, gyro = wobble(140_000)
    accel = np.tile([0, 0, 9.8], (len(t), 1)) * (t < 1390)[:, None]
    table = np.column_stack([t, 0 * gyro, accel])
    np.savetxt("log.csv", table, "%.2f", ",", header=HEADER + ",ax,ay,az", comments="")
    assert "all zero" in imuq("integrate", "log.csv", "--strict", *plot, status=1).stderr


@pytest.mark.parametrize(("name", "logs"), [("SIGTERM", 1), ("SIGTERM", 2), ("SIGINT", 2)])
def test_a_signal_leaves_no_unfinished_file(tmp_path, name, logs):
    pytest.importorskip("termios", reason="no named pipes")
    from tests.wire import TIMEOUT_SECONDS, wait_until

    pipes = [tmp_path / f"{number}.csv" for number in range(logs)]
    for pipe in pipes:
        os.mkfifo(pipe)
    command, number = [*IMUQ, "integrate", *pipes], getattr(signal, name)
    not_ignored = partial(signal.signal, number, signal.SIG_DFL)  # Even in a background job.
    with (
        subprocess.Popen(
            command, cwd=tmp_path, stderr=subprocess.PIPE, preexec_fn=not_ignored
        ) as process,
        pipes[0].open("w") as log,
    ):
        log.write("\n".join(lines(*wobble(150_000))))
        log.flush()
        wait_until(lambda: list(tmp_path.glob(".*.part")))
        process.send_signal(number)
        said = process.communicate(timeout=TIMEOUT_SECONDS)[1].strip()
    ending = (1, b"Aborted!") if name == "SIGINT" else (-signal.SIGTERM, b"")
    assert (process.returncode, said) == ending and sorted(tmp_path.iterdir()) == pipes


SLOW_PARENT_ON_TWO_CORES = """
import os, signal, time
from imuq.cli.main import main

def interrupt(*_, parent=os.getpid()):
    time.sleep(0.2 * (os.getpid() == parent))  # As under load: the workers act first.
    raise KeyboardInterrupt

signal.signal(signal.SIGINT, interrupt)
os.cpu_count = lambda: 2
main()
"""


def test_ctrl_c_stops_a_workers_log_and_those_queued_for_it(tmp_path):
    pytest.importorskip("termios", reason="no named pipes")
    from tests.wire import TIMEOUT_SECONDS, wait_until

    running = [tmp_path / "running-1.csv", tmp_path / "running-2.csv"]
    queued = [save(tmp_path / f"queued-{number}.csv", LOG) for number in range(3)]
    for pipe in running:
        os.mkfifo(pipe)

    def open_once_read(pipe):
        with suppress(OSError):
            return os.fdopen(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK), "wb")

    command = [sys.executable, "-c", SLOW_PARENT_ON_TWO_CORES, "integrate", *running, *queued]
    with ExitStack() as stack:
        process = stack.enter_context(
            subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, start_new_session=True)
        )
        stack.callback(kill_group, process)
        for pipe in running:
            stack.enter_context(wait_until(lambda: open_once_read(pipe)))  # noqa: B023
        os.killpg(process.pid, signal.SIGINT)  # A terminal signals the whole group.
        said = process.communicate(timeout=TIMEOUT_SECONDS)[1]
    assert process.returncode == 1 and said.strip() == b"Aborted!"
    assert sorted(tmp_path.iterdir()) == [*queued, *running]


def kill_group(process):
    """End a command that still runs, and its workers."""
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
