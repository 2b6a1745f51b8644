"""A file, a port, arrays, Samples and an Integrator give one track."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import imuq
from imuq.live.receiver import Receiver
from imuq.options import ReadSettings, TrackSettings
from imuq.readers.ports import Arrival, ProtocolSearch
from imuq.report import Report
from imuq.simulation import HANDHELD, Sensor, simulate
from imuq.stream import Map, Mark
from tests.tables import HEADER, lines, save, wobble

pytestmark = pytest.mark.filterwarnings("ignore::imuq.ImuqWarning")

LOG, _ = simulate(HANDHELD, 12, Sensor(rate=100, noise=1e-4, accel_noise=0.002))
BAD, ZERO = 900, 1000
T = np.round(LOG.t + 3 * (LOG.t > 8), 6)
GYRO, ACCEL = np.round(LOG.gyro.clip(-2, 2), 6), np.round(LOG.accel, 6)
GYRO[BAD, 1] = 500
MARKS = (np.arange(len(T)) == ZERO) * np.uint8(Mark.ZERO)
TEXT = lines(T, GYRO, ACCEL, header=HEADER + ",ax (m/s2),ay (m/s2),az (m/s2)")


def zero_key(block):
    return block.mark(Mark.ZERO, block.t == T[ZERO])


def from_port(options):
    search, report = ProtocolSearch("port", None, None), Report()
    receiver = Receiver(
        search, ReadSettings(), TrackSettings(**options), report, None, [Map(zero_key)]
    )
    arrivals = [Arrival(1 + n / 100, f"{line}\n".encode()) for n, line in enumerate(TEXT)]
    blocks = [block for arrival in arrivals for block in receiver.push([arrival], arrival.time)]
    return imuq.Track.join([*blocks, *receiver.finish()]), report


def from_integrator(options):
    integrator, blocks = imuq.Integrator(**options), []
    for row, sample in enumerate(zip(T, GYRO, ACCEL, strict=True)):
        if row == ZERO:
            integrator.zero()
        blocks.append(integrator.update(*sample))
    assert [len(block) for block in blocks] == [row != BAD for row in range(len(T))]
    return imuq.Track.join(blocks)


@pytest.mark.parametrize("options", [{}, {"fuse": "6d"}])
def test_all_agree_on_clipping_a_gap_a_bad_value_and_a_zero_mark(tmp_path, options):
    port, report = from_port(options)
    assert {"clipping", "gaps", "bad rows"} <= report.warnings.keys()
    assert_allclose(port.q[ZERO - 1], [1, 0, 0, 0], atol=1e-12)

    recorded = [f"{line},{mark}" for line, mark in zip(TEXT, ["imuq marks", *MARKS], strict=True)]
    zeroed = (
        imuq.integrate(save(tmp_path / "recording.csv", recorded), max_gap=1, **options),
        imuq.integrate(imuq.Samples(T, marks=MARKS, gyro=GYRO, accel=ACCEL), **options),
        from_integrator(options),
    )
    for track in zeroed:
        assert_allclose(track.q, port.q, atol=1e-9)

    log = save(tmp_path / "log.csv", TEXT)  # These have no place for a zero mark.
    for track in imuq.integrate(log, **options), imuq.integrate(GYRO, T, accel=ACCEL, **options):
        later = track.q[ZERO - 1 :]
        undo = imuq.rotation.conjugate(later[0])
        assert_allclose(
            [*track.q[: ZERO - 1], *imuq.rotation.multiply(undo, later)], port.q, atol=1e-9
        )


def test_a_backward_clock_in_samples_is_repaired_with_a_warning():
    t, gyro = wobble()
    with pytest.warns(imuq.ImuqWarning, match="goes back"):
        assert np.all(np.diff(imuq.integrate(imuq.Samples(t % 1.5, gyro=gyro)).t) > 0)


def test_a_calibration_follows_the_axes_of_read_log_and_a_bias_stays_in_rad_s(tmp_path):
    t, gyro = wobble()
    log = save(
        tmp_path / "log.csv", lines(t, np.degrees(gyro), header=HEADER.replace("rad", "deg"))
    )
    stored = {"format": "imuq calibration", "version": 1, "gyro_bias_rad_s": [0.2, 0, 0]}
    path = save(tmp_path / "c.json", json.dumps(stored | {"gyro_matrix": np.eye(3).tolist()}))
    samples = imuq.read_log(log, axes="y,-x,z")
    wanted = imuq.integrate((gyro - [0.2, 0, 0])[:, [1, 0, 2]] * [1, -1, 1], t).q
    assert_allclose(imuq.integrate(samples, calibration=path).q, wanted, atol=1e-7)
    assert_allclose(imuq.integrate(samples, bias=(0, -0.2, 0)).q, wanted, atol=1e-7)


def test_max_gap_and_the_zero_mark_apply_to_a_recordings_track_and_summary(imuq):
    rows = [
        f"{k / 100 + 2 * (k > 99) + 0.5 * (k > 149)},0,0,0.1,{(k == 100) + 2 * (k == 10)}"
        for k in range(200)
    ]
    save("r.csv", [HEADER + ",imuq marks", *rows])
    for options, seconds in ([], 2.38), (["--max-gap", 0.2], 1.87), (["--max-gap", 5], 4.39):
        stderr = imuq("integrate", "r.csv", "--method", "exp", *options).stderr
        yaw = np.loadtxt("r.track.csv", delimiter=",", skiprows=1)[-1, -1]
        assert yaw == pytest.approx(np.degrees(0.1 * seconds)) and f"yaw {yaw:.2f}" in stderr


def test_rates_in_millidegrees_a_second_are_converted():
    track = imuq.integrate(
        np.tile([0, 0, 45_000], (101, 1)), rate=100, gyro_unit="mdps", method="exp"
    )
    assert track.euler()[-1, 2] == pytest.approx(45)


def test_a_warning_carries_no_control_character(tmp_path):
    path = Path(save(tmp_path / "a\x1b[2J.csv", ["t,qw,qx,qy,qz", "0,1,0,0,0", "0.1,2,0,0,0"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        imuq.read_track(path)
    assert r"a\x1b[2J" in str(caught[0].message)


def test_rotation_refuses_unknown_frames_sequences_and_worlds():
    q = np.eye(4)[:2]
    for call in (
        lambda: imuq.rotation.mean_rates(np.arange(2.0), q, "Body"),
        lambda: imuq.rotation.to_sequence(q, "XXY"),
        lambda: imuq.rotation.from_sequence([0, 0, 0], "XyZ"),
        lambda: imuq.rotation.between_worlds("enu", "up"),
        lambda: imuq.rotation.between_worlds("up", "enu"),
    ):
        with pytest.raises(ValueError, match="Give"):
            call()
