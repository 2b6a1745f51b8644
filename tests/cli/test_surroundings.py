"""No command overwrites an input, uses unbounded time or memory, or ends in a traceback."""

import json
import os
import shlex
import signal
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import pytest

import imuq as library
from imuq.readers.formats import files
from tests.tables import HEADER, lines, save, wobble

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs bash and /dev")


@pytest.fixture(autouse=True)
def inputs(imuq):
    save("log.csv", lines(*wobble()))
    save("track.csv", ["t (s),qw,qx,qy,qz", "0,1,0,0,0", "1.7e9,1,0,0,0"])
    save("times.txt", ["0.5", "0.75"])
    calibrate([0, 0, 0])


def calibrate(bias):
    stored = {"format": "imuq calibration", "version": 1, "gyro_bias_rad_s": bias}
    save("c.json", json.dumps(stored | {"gyro_matrix": [[1, 0, 0], [0, 1, 0], [0, 0, 1]]}))


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def shell(command):
    command = command.replace("imuq", f"{shlex.quote(sys.executable)} -m imuq")
    return subprocess.run(["bash", "-c", command], capture_output=True, text=True)


@pytest.mark.parametrize(
    "command",
    [
        "integrate log.csv --calibration c.json -o c.json",
        "integrate log.csv --at times.txt -o times.txt",
        "integrate log.csv -o log.track.png --plot",
        "integrate log.csv -o link.csv",
        "live --demo --overwrite --calibration c.json --record c.json",
        "live --demo --overwrite --at times.txt --record times.txt",
        "live --demo --overwrite -o log.csv --record link.csv",
        "live --demo -o - --record -",
        "calibrate log.csv -o log.allan.png --plot",
        "calibrate log.csv -o - --kalibr",
        "convert track.csv -o track.csv",
        "compare track.csv log.csv -o link.png",
        "plot log.csv -o link.png",
        "simulate spin -o log.csv --truth link.csv",
        "simulate spin",
    ],
)
def test_no_output_replaces_an_input_or_another_output(imuq, command):
    for name in "link.csv", "link.png":
        os.link("log.csv", name)
    save("spin.truth.csv", "from the cameras")
    before = contents()
    imuq(*command.split(), status=2)
    assert contents() == before


@posix
def test_sigterm_is_handled_and_a_signal_that_nohup_ignores_stays_ignored(imuq, request):
    for number, handler in (signal.SIGTERM, signal.SIG_DFL), (signal.SIGHUP, signal.SIG_IGN):
        request.addfinalizer(partial(signal.signal, number, signal.signal(number, handler)))
    imuq("integrate", "log.csv")
    assert callable(signal.getsignal(signal.SIGTERM))
    assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN


@posix
def test_shell_redirections_work_and_never_replace_an_input():
    save("all.csv", ["earlier"])
    assert shell("imuq integrate log.csv -o /dev/stdout >> all.csv").returncode == 0
    assert Path("all.csv").read_text().startswith("earlier\nt,qw")
    assert shell("imuq integrate log.csv -o - >> log.csv").returncode == 2
    assert shell("imuq integrate log.csv --at <(cat times.txt) -o -").stdout.count("\n") == 3
    assert "only once" in shell("imuq integrate log.csv all.csv --at <(cat times.txt)").stderr
    live = shell("imuq live --demo --count 5 --calibration <(cat c.json) -o - <&- 2>&-")
    assert live.returncode == 0 and live.stdout.count("\n") == 6


@posix
@pytest.mark.parametrize(
    "command",
    [
        "imuq inspect log.csv > /dev/full",
        "imuq integrate log.csv -o - > /dev/full",
        "imuq integrate log.csv -o - >&-",
        "imuq integrate - <&-",
        "ln -s a a; mkdir b; imuq integrate a b/a",
        "ln -s a a; imuq integrate log.csv -o a",
        "MPLBACKEND=x imuq plot log.csv -o x.png",
        "MPLBACKEND=x imuq integrate log.csv --plot",
        "MPLBACKEND=x imuq calibrate log.csv --plot --still",
        "MPLBACKEND=x imuq compare track.csv track.csv --plot",
        "MPLBACKEND=module://x imuq plot log.csv",
    ],
)
def test_a_bad_stream_link_or_plot_backend_gives_an_error_and_no_traceback(command):
    done = shell(command)
    assert done.returncode == 1 and "error: " in done.stderr
    assert "Traceback" not in done.stderr and "Exception" not in done.stderr


@pytest.mark.parametrize(
    "command",
    [
        "integrate log.csv --resample 10 --start 1e308",
        "integrate log.csv --rate 1e-200",
        "integrate log.csv --gyro-scale 1e300",
        "simulate spin --duration 1e9",
    ],
)
def test_extreme_option_values_are_refused(imuq, command):
    assert imuq(*command.split(), status=2).stderr.startswith("error: ")


def test_an_extreme_calibration_value_is_refused(imuq):
    calibrate([1e200, 0, 0])
    assert "gyro_bias" in imuq("integrate", "log.csv", "--calibration", "c.json", status=1).stderr


def test_resampling_is_bounded_and_trims_first(imuq):
    words = "convert", "track.csv", "--resample", 100, "-o", "-"
    assert "the limit is 50,000,000" in imuq(*words, status=1).stderr
    assert imuq(*words, "--end", 1).stdout.count("\n") == 102
    with pytest.raises(library.ImuqError, match="the limit"):
        library.read_track("track.csv").resample(100)


@pytest.mark.parametrize("kind", ["utf-32", "junk"])
def test_memory_does_not_grow_with_the_file(imuq, monkeypatch, kind):
    def peak(rows):
        if kind == "junk":
            save("big.csv", "t,qw,qx,qy,qz\n0,1,0,0,0\n0.1,1,0,0,0\n" + "busy\n" * rows)
        else:
            Path("big.csv").write_text("\n".join(lines(*wobble(rows))) + "\n", "utf-32")
        tracemalloc.start()
        imuq("convert" if kind == "junk" else "inspect", "big.csv")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    monkeypatch.setattr(files, "CHUNK_BYTES", 1 << 15)
    monkeypatch.setattr("imuq.readers.formats.delimited.SMALL_BYTES", 1 << 14)
    monkeypatch.setattr("imuq.readers.table.MAX_TEXT_LINES", 1000)
    peak(5000)  # Enough to load every parser.
    assert peak(80_000) < 1.5 * peak(20_000)


@pytest.mark.parametrize(("place", "chosen"), [(16, "time16"), (17, "time (s)")])
def test_only_the_first_clocks_are_tried(imuq, place, chosen):
    """Of 300 clocks, all but the one at this place stamp batches of four rows."""
    t, gyro = wobble(40)
    batched = t[::4].repeat(4)
    others = [t if number == place else batched for number in range(2, 301)]
    names = "".join(f",time{number}" for number in range(2, 301))
    log = save("wide.csv", lines(batched, gyro, *others, header=HEADER + names))
    assert json.loads(imuq("inspect", log, "--json").stdout)["time"]["column"] == chosen


@posix
def test_importing_the_library_makes_no_large_temporary_allocation():
    script = """
import tracemalloc, numpy
tracemalloc.start()
import imuq
imuq.Track, imuq.integrate
print(tracemalloc.get_traced_memory()[1] - tracemalloc.get_traced_memory()[0])
"""
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 10_000_000
