"""A user's program for imuq 0.1.0: each public name, keyword and flag, and each stored format.

It needs nothing else of the test suite, and passes against 0.1.0. Never edit it or its files.
All data is simulated, and the files were written by 0.1.0. `live --topic` is left out, as 0.1.0
ignored it.
"""

import json
import logging
import os
import runpy
import sys
import threading
import zipfile
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation, Slerp

import imuq
from imuq import rotation

pytestmark = pytest.mark.filterwarnings("ignore::imuq.ImuqWarning")

FILES = Path(__file__).parent / "files"
G = 9.80665


def attitude(t):
    """Level and at rest for 3 s, then turning about all axes."""
    s = np.maximum(np.asarray(t, float) - 3, 0)[..., None]
    return Rotation.from_euler("xyz", [0.4, -0.3, 0.6] * (1 - np.cos([1.7, 1.1, 0.8] * s)))


T = np.arange(401) / 50
TRUTH = attitude(T)
NOISE = np.random.default_rng(1).normal(size=(3, len(T), 3))
GYRO = (attitude(T - 0.02).inv() * TRUTH).as_rotvec() * 50 + 1e-4 * NOISE[0]
ACCEL = TRUTH.inv().apply([0, 0, G]) + 0.005 * NOISE[1]
MAG = TRUTH.inv().apply([0, 20, -44]) + 0.05 * NOISE[2]
BIAS = np.array([0.01, -0.02, 0.015])
POSE = Rotation.from_euler("xyz", [10, 20, 30], degrees=True)
NED = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
NWU = Rotation.from_euler("z", -90, degrees=True)
NAMES = ["time (s)"] + [
    f"{sensor} {axis} ({unit})"
    for sensor, unit in (("gyro", "rad/s"), ("accel", "m/s2"), ("mag", "uT"))
    for axis in "xyz"
]


def frame(gyro=GYRO):
    return pd.DataFrame(np.c_[T, gyro, ACCEL, MAG], columns=NAMES)


def wxyz(rotations):
    return np.roll(rotations.as_quat(), 1, axis=-1)


def degrees_off(q, expected):
    found = Rotation.from_quat(np.roll(np.asarray(q, float), -1, axis=-1))
    return np.degrees((found * expected.inv()).magnitude()).max()


def written(path):
    """The times and quaternions of a track file."""
    table = pd.read_csv(path)
    return table["t"].to_numpy(), table[["qw", "qx", "qy", "qz"]].to_numpy()


def flags(options):
    """Keywords as the command line has them."""
    for keyword, value in options.items():
        text = value if isinstance(value, str) else ",".join(map(str, np.ravel(value)))
        yield "--" + keyword.replace("_", "-") + ("" if value is True else f"={text}")


LOG = frame().to_csv(index=False, float_format="%.7f", lineterminator="\n")
TRUE_TRACK = pd.DataFrame(np.c_[T, wxyz(TRUTH)], columns=["t", "qw", "qx", "qy", "qz"]).to_csv(
    index=False, float_format="%.9f", lineterminator="\n"
)


@pytest.fixture(autouse=True)
def run(tmp_path, monkeypatch, capfd):
    """`python -m imuq` in a folder that holds a log and its true track. Gives standard output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    Path("log.csv").write_text(LOG)
    Path("truth.csv").write_text(TRUE_TRACK)

    def run(*words, status=0, **options):
        monkeypatch.setattr(sys, "argv", ["imuq", *map(str, words), *flags(options)])
        with pytest.raises(SystemExit) as ended:
            runpy.run_module("imuq", run_name="__main__")
        said = capfd.readouterr()
        assert (ended.value.code or 0) == status, said.err
        return said.out

    return run


# Reading


def board_rows(t, gyro, accel, mag, gyro_unit, accel_unit):
    """A board's table: no header, its own units, and each sensor on other axes."""
    gyro, accel = gyro[:, [1, 0, 2]] * [-1, 1, 1] / gyro_unit, accel[:, [2, 0, 1]] / accel_unit
    return np.c_[mag * [1, -1, -1], accel, gyro, 1000 * t]


BOARD = {
    "time": 10,
    "time_unit": "ms",
    "gyro": (7, 8, 9),
    "accel": [4, 5, 6],
    "mag": "1,2,3",
    "axes": "y,-x,z",
    "accel_axes": "y,z,x",
    "mag_axes": "x,-y,-z",
    "timing": "auto",
    "max_gap": 2.0,
}
UNITS = {
    "scales": (
        (np.radians(0.5), G / 2),
        {"gyro_unit": "deg/s", "gyro_scale": 0.5, "accel_unit": "g", "accel_scale": 0.5},
    ),
    "range": ((np.radians(250 / 32768), G / 1000), {"gyro_range": 250, "accel_unit": "mg"}),
    "milli": ((np.radians(0.001), 1), {"gyro_unit": "mdps", "accel_unit": "m/s2"}),
    "counts": ((1, G / 16384), {"gyro_unit": "rad/s", "accel_unit": "counts"}),
}


def board(units):
    """Write board.zip, and give the options that read it."""
    sizes, options = UNITS[units]
    np.savetxt("board.csv", board_rows(T, GYRO, ACCEL, MAG, *sizes), "%.6f", ",")
    with zipfile.ZipFile("board.zip", "w") as archive:
        archive.write("board.csv")
        archive.writestr("other.csv", frame(0 * GYRO).to_csv(index=False))
    return BOARD | options | {"topic": "board.csv"}


@pytest.mark.parametrize("units", UNITS)
def test_reading_options(run, units):
    options = board(units)
    samples = imuq.read_log(path=Path("board.zip"), **options)
    assert isinstance(samples, imuq.Samples) and len(samples) == len(T) and samples.origin == 0
    assert_allclose(np.c_[samples.t, samples.gyro, samples.mag], np.c_[T, GYRO, MAG], atol=1e-4)
    assert_allclose(samples.accel, ACCEL, atol=0.01)
    assert degrees_off(imuq.integrate("board.zip", fuse="9d", **options).q, TRUTH) < 2
    run("integrate", "board.zip", "-o", "out.csv", fuse="9d", **options)
    assert degrees_off(written("out.csv")[1], TRUTH) < 2
    found = json.loads(run("inspect", "board.zip", "--json", **options))
    assert found["samples"] == len(T) and found["rate_hz"] == pytest.approx(50)
    run("calibrate", "board.zip", "-o", "out.json", **options)
    assert_allclose(json.loads(Path("out.json").read_text())["gyro_bias_rad_s"], 0, atol=1e-3)


@pytest.mark.parametrize(
    "protocol",
    [
        *("lines", "labelled", "witmotion", "witmotion-ble", "ximu3", "ximu3-binary"),
        *("vectornav", "xsens", "mavlink"),
    ],
)
def test_protocols(run, protocol):
    """Each capture has 12 samples of a turn about z at 90 °/s."""
    capture, options = FILES / f"{protocol}.capture", {"protocol": protocol, "rate": 100}
    assert_allclose(np.degrees(imuq.read_log(capture, **options).gyro[:, 2]), [90] * 12, atol=0.1)
    run("integrate", capture, "-o", "out.csv", **options)
    assert pd.read_csv("out.csv")["yaw_deg"].iloc[-1] == pytest.approx(9.9, abs=0.02)
    assert json.loads(run("inspect", capture, "--json", **options))["samples"] == 12


def test_timing_and_strict(run):
    frame().assign(**{"time (s)": T + 5 * (T > 4)}).to_csv("gap.csv", index=False)
    with pytest.warns(imuq.ImuqWarning):
        held = imuq.integrate("gap.csv")
    assert_allclose(held.q[201], held.q[200])
    assert not np.allclose(imuq.integrate("gap.csv", timing="raw").q[201], held.q[200], atol=0.01)
    for call in imuq.integrate, imuq.read_log:
        assert len(call("log.csv", strict=True)) == len(T)
        with pytest.raises(imuq.ImuqError) as raised:
            call("gap.csv", strict=True)
        assert raised.value.exit_status == 1
    for command in "integrate", "inspect", "calibrate":
        run(command, "log.csv", strict=True)
        run(command, "gap.csv", strict=True, status=1)
    run("plot", "gap.csv", strict=True, panels="quat", status=1)
    for unit, seconds in ("s", 1), ("us", 1e-6), ("ns", 1e-9):
        frame().assign(**{"time (s)": T / seconds}).round(7).to_csv("stamps.csv", index=False)
        run("integrate", "stamps.csv", time_unit=unit, timing="raw")
        assert_allclose(written("stamps.track.csv")[0], T, atol=1e-8)


# Integrating


def test_every_kind_of_data(caplog):
    samples = imuq.Samples(t=T, origin=0, marks=None, gyro=GYRO, accel=ACCEL, mag=MAG, lines=None)
    with caplog.at_level(logging.INFO, "imuq"):
        tracks = [
            imuq.integrate(GYRO, T),
            imuq.integrate(data=GYRO.tolist(), t=T.tolist()),
            imuq.integrate(np.degrees(GYRO), rate=50, gyro_unit="deg/s"),
            imuq.integrate(GYRO, T * 1e6, time_unit="us"),
            imuq.integrate(GYRO, np.rint(T * 1e9).astype(int), time_unit="ns"),
            imuq.integrate(GYRO, T, time_unit="s", accel=ACCEL, mag=MAG, fuse="9d"),
            imuq.integrate(frame()),
            imuq.integrate(samples),
            imuq.integrate(imuq.read_log("log.csv")),
            imuq.integrate(Path("log.csv")),
        ]
    assert caplog.records
    for track in tracks:
        assert isinstance(track, imuq.Track)
        assert_allclose(track.t, T, atol=1e-6)
        assert degrees_off(track.q, TRUTH) < 2


def test_mistakes(run):
    with pytest.raises(ValueError):
        imuq.integrate(GYRO, T, method="unknown")
    with pytest.raises(TypeError):
        imuq.integrate(GYRO, T, unknown=1)
    with pytest.raises(imuq.ImuqError):
        imuq.read_log("absent.csv")
    assert issubclass(imuq.ImuqWarning, UserWarning)
    run("integrate", "absent.csv", status=1)
    run("integrate", "log.csv", method="unknown", status=2)


INTEGRATIONS = [
    # The options, the rates, the true attitudes, and a bound in degrees.
    *[({"method": name}, GYRO, TRUTH, 0.05) for name in ("euler", "exp", "coning")],
    *[({"method": name}, GYRO, TRUTH, 1.0) for name in ("rk4", "magnus")],
    *[({"bias": kind(BIAS)}, GYRO + BIAS, TRUTH, 0.05) for kind in (tuple, np.array, pd.Series)],
    ({"bias": "0.01,-0.02,0.015"}, GYRO + BIAS, TRUTH, 0.05),
    ({"bias": "auto"}, GYRO + BIAS, TRUTH, 5.0),
    ({"calibration": str(FILES / "calibration.json")}, GYRO + BIAS, TRUTH, 0.5),
    ({"initial": wxyz(POSE), "rate_frame": "body"}, GYRO, POSE * TRUTH, 0.05),
    ({"initial_euler": [10, 20, 30]}, GYRO, POSE * TRUTH, 0.05),
    ({"initial": "level", "world": "enu"}, GYRO, TRUTH, 0.1),
    ({"rate_frame": "world"}, TRUTH.apply(GYRO), TRUTH, 0.1),
    ({"fuse": "6d", "uncertainty": True}, GYRO, TRUTH, 2.0),
    ({"fuse": "9d", "world": "ned"}, GYRO, NED * TRUTH, 2.0),
    ({"fuse": "9d", "world": "nwu"}, GYRO, NWU * TRUTH, 2.0),
]
WHOLE_LOG = [
    ({"bias": "auto"}, GYRO + BIAS, TRUTH, 0.2),
    ({"bias": "0:2.5"}, GYRO + BIAS, TRUTH, 0.2),
    ({"bias": "+0:+2.5"}, GYRO + BIAS, TRUTH, 0.2),
    ({"fuse": "9d", "smooth": True}, GYRO + BIAS, TRUTH, 2.0),
]


@pytest.mark.parametrize(("options", "gyro", "truth", "bound"), INTEGRATIONS + WHOLE_LOG)
def test_integration_options(run, options, gyro, truth, bound):
    track = imuq.integrate(gyro, T, accel=ACCEL, mag=MAG, **options)
    assert degrees_off(track.q, truth) < bound
    assert np.shape(track.sigma) == ((len(T), 2) if "uncertainty" in options else ())
    frame(gyro).to_csv("log.csv", index=False)
    run("integrate", "log.csv", **options)
    assert degrees_off(written("log.track.csv")[1], truth) < bound


@pytest.mark.parametrize(("options", "gyro", "truth", "bound"), INTEGRATIONS)
def test_integrator(options, gyro, truth, bound):
    integrator = imuq.Integrator(max_gap=0.5, **options)
    parts = [
        integrator.update(T[0], gyro[0], ACCEL[0], MAG[0]),
        integrator.update(t=T[1:], gyro=gyro[1:], accel=ACCEL[1:], mag=MAG[1:]),
        integrator.finish(),
    ]
    assert degrees_off(np.concatenate([part.q for part in parts]), truth) < bound


def test_several_logs_and_a_picture(run):
    frame().to_csv("again.csv", index=False)
    run("integrate", "log.csv", "again.csv", output_dir="tracks")
    for name in "log", "again":
        assert degrees_off(written(f"tracks/{name}.track.csv")[1], TRUTH) < 0.05
    run("integrate", "log.csv", "--plot")
    assert Path("log.track.png").read_bytes().startswith(b"\x89PNG")
    assert run("integrate", "log.csv", "--output", "-") == Path("log.track.csv").read_text()


# Tracks


def test_track():
    track = imuq.Track.from_scipy(t=T, rotation=TRUTH)
    assert (len(track), track.origin, track.sigma) == (len(T), 0, None)
    assert_allclose(track.to_scipy().as_matrix(), TRUTH.as_matrix(), atol=1e-12)
    assert_allclose(track[-1].euler(), TRUTH[-1:].as_euler("xyz", degrees=True))
    assert_allclose(track[200:].euler(sequence="ZXZ", radians=True), TRUTH[200:].as_euler("ZXZ"))
    assert_allclose(track[track.t > 7].t, T[T > 7])
    assert_allclose(track[[1, 5]].t, T[[1, 5]])
    names = ["t", "qw", "qx", "qy", "qz", "roll_deg", "pitch_deg", "yaw_deg"]
    assert list(track.to_dataframe())[:8] == names
    times = np.arange(241) / 30
    for resampled in (
        track.resample(rate=30),
        track.resample(at=times, interpolation="slerp"),
        track.resample(at=track.resample(30), interpolation="nlerp"),
    ):
        assert degrees_off(resampled.q, Slerp(T, TRUTH)(times)) < 1e-3
    late = imuq.Track(t=T, origin=10**9, marks=None, q=track.q, sigma=np.ones((len(T), 2)))
    assert late.to_dataframe()["t"].iloc[-1] == 10**9 + 8
    assert late.to_dataframe()["tilt_sigma_deg"].iloc[0] == pytest.approx(np.degrees(1))


OUTPUTS = [
    # The options, the times of the rows, and their Z-X-Y angles as the file has them.
    ({"start": 4, "end": "+5", "precision": 12}, T[200:251], np.degrees),
    ({"resample": 25, "interpolation": "nlerp", "radians": True}, T[::2], np.array),
    ({"zero": 2, "unwrap": True, "interpolation": "slerp"}, T, np.degrees),
]


@pytest.mark.parametrize(("options", "times", "unit"), OUTPUTS)
def test_output_options(run, options, times, unit):
    options = {"to": "euler", "sequence": "ZXY", **options}
    imuq.write_track(track=imuq.read_track("truth.csv"), path=Path("a.csv"), **options)
    run("convert", "truth.csv", "-o", "b.csv", **options)
    run("integrate", "log.csv", "-o", "c.csv", **options)
    for name in "a.csv", "b.csv", "c.csv":
        rows = pd.read_csv(name).to_numpy()
        assert_allclose(rows[:, 0], times, atol=1e-9)
        assert_allclose(rows[:, 1:], unit(attitude(times).as_euler("ZXY")), atol=unit(1e-3))


def test_other_times_and_frames(run):
    Path("times.txt").write_text("4.01\n5.5\n7\n")
    for command, source in ("integrate", "log.csv"), ("convert", "truth.csv"):
        run(command, source, at="times.txt", output="out.csv")
        assert degrees_off(written("out.csv")[1], attitude([4.01, 5.5, 7])) < 0.05
    worlds = {"enu": Rotation.identity(), "ned": NED, "nwu": NWU}
    for source, target in ("enu", "ned"), ("ned", "nwu"), ("nwu", "enu"):
        run("convert", "truth.csv", from_world=source, world=target)
        expected = worlds[target] * worlds[source].inv() * TRUTH
        assert degrees_off(written("truth.converted.track.csv")[1], expected) < 1e-5
    for name, rates in ("body", GYRO), ("world", TRUTH.apply(GYRO)):
        run("convert", "truth.csv", to="rates", rate_frame=name)
        imuq.write_track(imuq.read_track("truth.csv"), "out.csv", to="rates", rate_frame=name)
        for path in "truth.rates.csv", "out.csv":
            assert_allclose(pd.read_csv(path).iloc[:, 1:4], rates, atol=1e-3)


def test_a_track_from_elsewhere(run):
    table = pd.DataFrame(np.c_[TRUTH.as_quat(), 1000 * T], columns=[*"abcd", "clock"])
    table.to_csv("mocap.csv", index=False)
    with zipfile.ZipFile("mocap.zip", "w") as archive:
        archive.write("mocap.csv")
        archive.write("log.csv")
    for clock in {"time": "clock", "time_unit": "ms"}, {"rate": 50}:
        track = imuq.read_track(path="mocap.csv", quat=["d", "a", "b", "c"], **clock)
        assert_allclose(track.t, T)
        assert degrees_off(track.q, TRUTH) < 1e-5
        options = {"quat": "4,1,2,3", "topic": "mocap.csv", "max_gap": 1, "strict": True, **clock}
        run("convert", "mocap.zip", "-o", "out.csv", axes="x,-y,-z", **options)
        assert (
            degrees_off(written("out.csv")[1], TRUTH * Rotation.from_rotvec([np.pi, 0, 0])) < 1e-5
        )
        found = run("compare", "out.csv", "mocap.zip", "--json", axes="x,-y,-z", **options)
        assert json.loads(found)["total"]["max_deg"] < 1e-5


@pytest.mark.parametrize(
    ("options", "heading", "samples"),
    [
        ({"align": "none", "offset": 0.5}, 30, 401),
        ({"align": "start", "offset": "auto", "start": 3.99, "end": 6.01}, 0, 101),
        ({"align": "heading", "offset": 0.5, "start": "+1"}, 0, 351),
        ({"align": "mean-heading", "offset": 0.5}, 0, 401),
    ],
)
def test_compare(run, options, heading, samples):
    track = imuq.Track.from_scipy(T - 0.5, Rotation.from_euler("z", 30, degrees=True) * TRUTH)
    imuq.write_track(track, "track.csv")
    for found in (
        imuq.compare(track=track, reference=imuq.read_track("truth.csv"), **options),
        json.loads(run("compare", "track.csv", "truth.csv", "--json", **options)),
    ):
        assert found["samples"] == pytest.approx(samples, abs=1)
        assert found["offset_s"] == pytest.approx(0.5, abs=0.002)
        assert found["heading"]["rms_deg"] == pytest.approx(heading, abs=0.1)
        assert found["inclination"]["max_deg"] < 0.1


# Pictures

PICTURE = {"panels": "euler", "sequence": "ZXY", "unwrap": True, "start": 1, "end": "+7"}


def test_plot():
    track = imuq.read_track("truth.csv")
    options = PICTURE | {"panels": ["quat", "sphere"], "title": "A walk"}
    figure = imuq.plot(tracks=track, path="one.svg", world="ned", **options)
    assert len(figure.axes) >= 2 and "A walk" in Path("one.svg").read_text("utf-8")
    imuq.plot({"first": track, "second": track}, Path("two.pdf"), panels="rates")
    assert Path("two.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("units", "options"),
    [
        ("scales", {"fuse": "9d", "smooth": True, "uncertainty": True, "panels": "sigma"}),
        ("range", {"bias": "auto", "method": "exp", "initial": "level", "world": "nwu"}),
        ("milli", {"calibration": str(FILES / "calibration.json"), "initial_euler": "0,0,9"}),
    ],
)
def test_plot_a_log(run, units, options):
    options = PICTURE | board(units) | {"title": "A walk", "rate_frame": "body"} | options
    run("plot", "board.zip", "-o", "out.svg", **options)
    assert "A walk" in Path("out.svg").read_text("utf-8")


def test_other_pictures(run):
    run("integrate", FILES / "xsens.capture")
    run("plot", panels="euler")
    run("plot", FILES / "xsens.capture", protocol="xsens", rate=100, end=0.05, output="body.gif")
    run("plot", "truth.csv", "xsens.track.csv", quat="qw,qx,qy,qz", panels="euler")
    run("compare", "truth.csv", "truth.csv", "--plot", output="errors.png")
    for name in "xsens.track.png", "truth.overlay.png", "errors.png":
        assert Path(name).read_bytes().startswith(b"\x89PNG")
    assert Path("body.gif").read_bytes().startswith(b"GIF")


# The other commands


def test_help(run):
    assert imuq.__version__ in run("--version")
    for command in ("integrate", "live", "plot", "inspect", "calibrate", "compare", "convert"):
        assert command in run("--help") and "--strict" in run(command, "-h")


def test_simulate(run):
    for motion in "handheld", "still", "poses":
        run("simulate", motion, duration=5, rate=50, sampling="mean")
        truth = imuq.read_track(f"{motion}.truth.csv")
        assert degrees_off(imuq.integrate(f"{motion}.csv").q, truth.to_scipy()) < 0.5
    run("simulate", "coning", duration=1, cone="20,1", sampling="instant", truth="cone.csv")
    assert_allclose(imuq.read_track("cone.csv").euler()[0], [20, 0, 0], atol=1e-5)
    errors = {"bias": "1,0,0", "scale_error": "0,0,10", "misalignment": "0,0,1", "clip": 50}
    noise = {"noise": 1e-4, "bias_walk": 1e-4, "accel_noise": 0.002, "mag_noise": 0.05, "seed": 3}
    options = {"duration": 1, "spin": "0,-60,40", "jitter": 10, "precision": 8} | errors | noise
    run("simulate", "spin", "-o", "spun.csv", **options)
    rates = np.degrees(pd.read_csv("spun.csv").iloc[:, 1:4].mean())
    assert_allclose(rates, [1 + 60 * np.radians(1), -50, 44], atol=0.01)


def test_calibrate(run):
    run("simulate", "still", duration=60, rate=50, noise=0.01, accel_noise=0.002, bias="0.5,0,-1")
    yaml = run("calibrate", "still.csv", "--kalibr", "--plot", "--still", rate=50, protocol="lines")
    density = next(line for line in yaml.splitlines() if line.startswith("gyroscope_noise_density"))
    assert float(density.split()[1]) == pytest.approx(np.radians(0.01), rel=0.2)
    assert Path("still.allan.png").read_bytes().startswith(b"\x89PNG")
    track = imuq.integrate("still.csv", calibration=Path("still.calibration.json"))
    assert np.abs(track.euler()).max() < 0.5


@contextmanager
def device(gyro_unit, accel_unit):
    """A pseudo-terminal on which the board sends an endless turn about z at 30 °/s."""
    tty = pytest.importorskip("tty")
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    done = threading.Event()

    def lines(t):
        field = Rotation.from_rotvec(np.outer(t, [0, 0, -np.radians(30)])).apply([0, 20, -44])
        rates = [0, 0, np.radians(30)] + 1e-4 * NOISE[0, : len(t)]
        up = [0, 0, G] + 0.005 * NOISE[1, : len(t)]
        rows = board_rows(t, rates, up, field, gyro_unit, accel_unit)
        return "".join(("{:.4f}," * 9 + "{:.0f}\n").format(*row) for row in rows).encode()

    def send():
        waiting, batches = b"", count(0, 10)
        while not done.wait(0.02):
            waiting = waiting or lines((next(batches) + np.arange(10)) / 100)
            with suppress(BlockingIOError):
                waiting = waiting[os.write(ours, waiting) :]

    (thread := threading.Thread(target=send)).start()
    try:
        yield os.ttyname(theirs)
    finally:
        done.set()
        thread.join()
        os.close(ours)
        os.close(theirs)


@pytest.mark.parametrize(
    ("units", "options"),
    [
        ("scales", {"fuse": "6d", "uncertainty": True, "world": "nwu", "resample": 50}),
        ("range", {"bias": "0,0,0", "initial": "level", "method": "rk4", "rate": 100}),
        ("milli", {"initial_euler": "0,0,9", "rate_frame": "world", "interpolation": "nlerp"}),
    ],
)
def test_live(run, units, options):
    Path("out.csv").write_text("an earlier run")
    sizes, units = UNITS[units]
    port = {"baud": 115200, "protocol": "lines", "no_reconnect": True, "count": 90, "duration": 30}
    form = {"to": "euler", "sequence": "ZYX", "radians": True, "unwrap": True, "precision": 10}
    times = {"start": "+0.1", "end": "+0.7", "zero": "+0.1"}
    files = {"output": "out.csv", "record": "samples.csv", "overwrite": True}
    with device(*sizes) as path:
        run("live", path, **BOARD, **units, **port, **form, **times, **files, **options)
    assert_allclose(pd.read_csv("out.csv").iloc[-1, 1:4], [np.radians(18), 0, 0], atol=0.02)
    assert_allclose(np.degrees(imuq.read_log("samples.csv").gyro[:, 2]), [30] * 90, atol=0.1)


def test_live_without_a_device(run):
    run("live", "--list")
    Path("times.txt").write_text("0.05\n0.1\n")
    options = {"at": "times.txt", "calibration": str(FILES / "calibration.json"), "strict": True}
    rows = run("live", "--demo", "-o", "-", count=20, to="jsonl", **options).splitlines()
    assert [json.loads(row)["t"] for row in rows] == [0.05, 0.1]
    run("live", "--demo", "--smooth", "--fuse=6d", status=2)
    run("live", "--demo", "--plot", "-o", "drawn.csv", count=5)
    assert len(imuq.read_track("drawn.csv")) == 5
    run("live", "absent-port", status=1)


# imuq.rotation


def test_rotation():
    a, b = TRUTH[200::50], POSE
    p, q = wxyz(a), wxyz(b)
    half, vectors = Rotation.from_rotvec(a.as_rotvec() / 2), a.as_rotvec()
    angles = a.magnitude()
    axes, gibbs = vectors / angles[:, None], p[:, 1:] / p[:, :1]
    for found, expected in (
        (rotation.IDENTITY, Rotation.identity()),
        (rotation.multiply(p=p, q=q), a * b),
        (rotation.conjugate(q=p), a.inv()),
        (2 * rotation.inverse(q=2 * p), a.inv()),
        (rotation.normalize(q=3 * p), a),
        (rotation.exp(q=np.c_[0 * angles, vectors / 2]), a),
        (rotation.power(q=p, exponent=0.5), half),
        (rotation.slerp(p=rotation.IDENTITY, q=p, fraction=0.5), half),
        (rotation.nlerp(p=rotation.IDENTITY, q=p, fraction=0.5), half),
        (rotation.continuous(q=-p, previous=p[0]), a),
        (rotation.between_worlds(source="enu", target="nwu"), NWU),
        (rotation.from_euler(angles=a.as_euler("xyz")), a),
        (rotation.from_sequence(angles=a.as_euler("YXZ"), sequence="YXZ"), a),
        (rotation.from_matrix(matrix=a.as_matrix()), a),
        (rotation.from_axis_angle(axis=axes, angle=angles), a),
        (rotation.from_rotvec(rotvec=vectors), a),
        (rotation.from_gibbs(gibbs=gibbs), a),
        (rotation.from_mrp(mrp=a.as_mrp()), a),
    ):
        assert_allclose(found, wxyz(expected), atol=1e-12)
    steps = (a[:-1].inv() * a[1:]).as_rotvec()
    for found, expected in (
        (rotation.log(q=p)[:, 1:], vectors / 2),
        (rotation.rotate(q=p, vector=[1, 2, 3]), a.apply([1, 2, 3])),
        (rotation.angle_between(p=p, q=q), (a.inv() * b).magnitude()),
        (rotation.to_euler(q=p), a.as_euler("xyz")),
        (rotation.to_sequence(q=p, sequence="zyz"), a.as_euler("zyz")),
        (rotation.to_matrix(q=p), a.as_matrix()),
        (np.c_[rotation.to_axis_angle(q=p)], np.c_[axes, angles]),
        (rotation.to_rotvec(q=p), vectors),
        (rotation.to_gibbs(q=p), gibbs),
        (rotation.to_mrp(q=p), a.as_mrp()),
        (rotation.mean_rates(T[200::50], p), steps),
        (rotation.mean_rates(t=T[200::50], q=p, frame="world"), a[1:].apply(steps)),
        (rotation.unwrap(angles=np.array([[-3.0]]), previous=np.array([3.0])), [[2 * np.pi - 3]]),
    ):
        assert_allclose(found, expected, atol=1e-12)


# Stored files

STORED_T = 4 + np.arange(6) / 2
FORMS = {
    **{f"{kind}.csv": {"to": kind} for kind in ("track", "quat", "xyzw", "jpl", "euler", "matrix")},
    **{f"{kind}.csv": {"to": kind} for kind in ("axis-angle", "rotvec", "gibbs", "mrp")},
    "intrinsic.csv": {"to": "euler", "sequence": "ZXZ", "radians": True},
    "extrinsic.csv": {"to": "euler", "sequence": "yxz", "unwrap": True},
    "track.tum": {"to": "tum"},
    "track.jsonl": {"to": "jsonl"},
}


def table_in(path):
    if path.suffix == ".jsonl":
        return pd.read_json(path, lines=True)
    return pd.read_csv(path, **({"sep": " ", "header": None} if path.suffix == ".tum" else {}))


@pytest.mark.parametrize("name", FORMS)
def test_a_stored_track_opens(name):
    track = imuq.read_track(FILES / name)
    assert_allclose(track.t, STORED_T, atol=1e-9)
    assert degrees_off(track.q, attitude(STORED_T)) < 1e-5


@pytest.mark.parametrize(("name", "options"), [*FORMS.items(), ("rates.csv", {"to": "rates"})])
def test_each_form_is_still_written_with_its_columns(run, name, options):
    stored = table_in(FILES / name)
    imuq.write_track(imuq.Track.from_scipy(STORED_T, attitude(STORED_T)), f"a-{name}", **options)
    run("convert", FILES / "track.csv", "-o", f"b-{name}", **options)
    for path in Path(f"a-{name}"), Path(f"b-{name}"):
        today = table_in(path).iloc[:, : stored.shape[1]]
        pd.testing.assert_frame_equal(today, stored, rtol=0, atol=1e-5)


def test_stored_rates_give_the_track_back():
    start = wxyz(attitude(STORED_T[0]))
    track = imuq.integrate(FILES / "rates.csv", method="exp", initial=start)
    assert degrees_off(track.q, attitude(STORED_T)) < 1e-5


def test_a_stored_track_keeps_its_nanoseconds_and_sigmas():
    track = imuq.read_track(FILES / "unix-time.csv")
    assert_allclose(track.t + (track.origin - 1_700_000_000), STORED_T + 7e-9, rtol=0, atol=1e-10)
    assert_allclose(np.degrees(track.sigma), [[0.5, 2.0]] * 6)
    assert degrees_off(track.q, attitude(STORED_T)) < 1e-5


def test_a_stored_recording_opens(run):
    """It turns about z at 1 rad/s. Row 2 follows a gap, 3 is clipped, and 4 was zeroed."""
    samples = imuq.read_log(FILES / "recording.csv")
    assert_allclose(samples.t, [5.0, 5.1, 5.2, 5.3, 5.4, 5.5])
    assert_allclose(np.c_[samples.gyro, samples.accel], [[0, 0, 1, 0, 0, 9.8]] * 6)
    assert_allclose(samples.mag, [[20, 0, -40], [np.nan] * 3, [np.nan] * 3] * 2)
    run("integrate", FILES / "recording.csv", method="exp", strict=True)
    yaw = np.radians(pd.read_csv("recording.track.csv")["yaw_deg"])
    assert_allclose(yaw, [0, 0.1, 0.1, 0.2, 0, 0.1], atol=1e-7)


def test_a_stored_calibration_is_applied_whole():
    stored = json.loads((FILES / "calibration.json").read_text())
    rates = (GYRO - stored["gyro_bias_rad_s"]) @ np.transpose(stored["gyro_matrix"])
    track = imuq.integrate(GYRO, T, calibration=FILES / "calibration.json")
    assert_allclose(track.q, imuq.integrate(rates, T).q, atol=1e-9)


def assert_has_the_keys_of(today, stored):
    if isinstance(stored, dict):
        for key in stored:
            assert_has_the_keys_of(today[key], stored[key])
    elif isinstance(stored, list):
        assert isinstance(today, list) and (today or not stored)
        for item in today if stored else []:
            assert_has_the_keys_of(item, stored[0])
    elif stored is not None:
        assert isinstance(today, int | float if type(stored) is float else type(stored))


def json_outputs(run):
    """Of a log with a gap and a bias, and of its track."""
    frame(GYRO + BIAS).drop(range(300, 360)).to_csv("gap.csv", index=False, float_format="%.7f")
    run("integrate", "gap.csv")
    return {
        "inspect.json": run("inspect", "gap.csv", "--json"),
        "compare.json": run("compare", "gap.track.csv", "truth.csv", "--json", offset=6),
    }


def test_json_keeps_its_keys(run):
    for name, text in json_outputs(run).items():
        today, stored = json.loads(text), json.loads((FILES / name).read_text("utf-8"))
        assert_has_the_keys_of(today, stored)
        for key in {"version", "samples", "start_s", "duration_s", "total"} & stored.keys():
            assert today[key] == pytest.approx(stored[key], rel=1e-4)
