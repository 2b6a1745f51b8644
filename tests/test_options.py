"""Invalid options are refused with a message that names them."""

import pytest

import imuq as library
from imuq.errors import UsageError
from imuq.options import TrackSettings
from tests.tables import lines, save, wobble
from tests.tracks import tumbling


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"smooth": True}, "--smooth .* --fuse"),
        ({"uncertainty": True}, "--uncertainty .* --fuse"),
        ({"fuse": "6d", "rate_frame": "world"}, "--fuse .* body frame"),
        ({"calibration": "a.json", "rate_frame": "world"}, "--calibration .* body frame"),
        ({"initial": "0,0,0,0"}, "length 0"),
        ({"initial": (1, 1, 0, 0)}, "length 1.41"),
        ({"initial": "10,20,30"}, "--initial-euler"),
        ({"initial": "level", "initial_euler": "0,0,0"}, "Give one"),
        ({"initial_euler": "0,nan,0"}, "ROLL,PITCH,YAW"),
        ({"bias": "atuo"}, "Give auto"),
        ({"bias": "1,2"}, "Give auto"),
        ({"bias": "1:2:3"}, "Give auto"),
        ({"bias": "0:inf"}, "Give auto"),
        ({"bias": "5:2"}, "START before END"),
        ({"method": "rk5"}, "magnus"),
    ],
)
def test_invalid_track_settings_are_refused(choices, words):
    with pytest.raises(UsageError, match=words):
        TrackSettings(**choices)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("integrate log.csv --gyro-scale 0", "factor other than zero"),
        ("integrate log.csv --gyro-scale inf", "factor other than zero"),
        ("integrate log.csv --mount 1,2", "ROLL,PITCH,YAW"),
        ("integrate log.csv --mount 1,2,1e7", "within ±1,000,000"),
        ("integrate log.csv --axes x,y,y", "x, y and z once each"),
        ("integrate log.csv --axes x,y,z,w", "x, y and z once each"),
        ("integrate log.csv --time-unit 0us", "a multiple such as 10us"),
        ("integrate log.csv --gyro-range 250 --gyro-scale 2", "sets both"),
        ("integrate log.csv --gyro-range 250 --gyro-unit rad/s", "sets both"),
        ("convert log.csv --relative-to log.csv --world ned", "has no world"),
        ("convert log.csv --relative-to log.csv --from-world ned", "has no world"),
        ("compare log.csv log.csv --offset soon", "Give seconds, or auto"),
        ("compare log.csv log.csv --start 2 --end 1", "Swap them"),
        ("plot log.csv --start +2 --end +1", "Swap them"),
        ("plot log.csv --panels euler,yaw", "'yaw'. Give one of: rates"),
        ("simulate still --duration 2000 --rate 1e5", "2e+08 rows"),
    ],
)
def test_a_command_refuses_before_it_reads(imuq, command, words):
    assert words in imuq(*command.split(), status=2).stderr


def test_a_start_pose_typed_to_two_digits_is_normalized():
    track = library.Integrator(initial=(0.7, 0, 0, 0.7), fuse="6d").update(
        0, [0, 0, 0], [0, 0, 9.8]
    )
    assert track.q[0] == pytest.approx([0.5**0.5, 0, 0, 0.5**0.5])


def test_an_overlay_has_no_rates_unless_they_are_asked_for(tmp_path):
    track = tumbling(0.1)
    for tracks, has_rates in (track, True), ({"a": track, "b": track}, False):
        figure = library.plot(tracks, tmp_path / "track.svg")
        assert any("°/s" in axes.get_ylabel() for axes in figure.axes) == has_rates


def test_an_identity_axis_map_is_stated_in_the_summary(imuq):
    save("log.csv", lines(*wobble(20)))
    assert "body x is sensor +x" in imuq("integrate", "log.csv", "--axes", "x,y,z").stderr
    assert "body x" not in imuq("integrate", "log.csv").stderr


@pytest.mark.parametrize(
    ("options", "is_track"),
    [([], False), (["--quat", "qw,qx,qy,qz"], True), (["--invert"], True)],
)
def test_a_file_with_a_gyro_and_an_attitude_is_a_log_unless_an_option_is_for_tracks(
    imuq, monkeypatch, options, is_track
):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    track, (t, gyro) = tumbling(0.38), wobble(20, rate=50)
    save("both.csv", lines(t, gyro, track.q, header="t,gx (rad/s),gy,gz,qw,qx,qy,qz"))
    said = imuq("plot", "both.csv", "--method", "exp", "--panels", "quat", *options).stderr
    assert ("is a track already" in said) == is_track
