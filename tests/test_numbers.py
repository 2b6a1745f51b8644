"""An option's numbers may come in any container, through every entry point."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import imuq
from tests.tables import HEADER, lines, save, wobble
from tests.tracks import angles_from, tumbling

T, GYRO = wobble(50)
COLUMNS = HEADER.split(",")
SEVERAL = {
    "tuple": tuple,
    "list": list,
    "array": np.array,
    "Series": lambda values: pd.Series(values, index=list("dcba")[: len(values)]),
    "one row": lambda values: np.array([values]),
    "one-row DataFrame": lambda values: pd.DataFrame([values]),
}
ONE = {
    "numpy scalar": lambda value: np.array([value])[0],
    "0-d array": np.array,
    **{name: lambda value, make=make: make([value]) for name, make in SEVERAL.items()},
}


def from_integrator(**options):
    integrator = imuq.Integrator(**options)
    track = integrator.update(T, GYRO)
    assert not integrator.finish()
    return track


ENTRY_POINTS = {
    "arrays": lambda **options: imuq.integrate(GYRO, T, **options),
    "DataFrame": lambda **options: imuq.integrate(
        pd.DataFrame(np.c_[T, GYRO], columns=COLUMNS), **options
    ),
    "Samples": lambda **options: imuq.integrate(imuq.Samples(T, gyro=GYRO), **options),
    "path": lambda **options: imuq.integrate("log.csv", **options),
    "Integrator": from_integrator,
}


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("log.csv", lines(T, GYRO))


def composed(start, rates):
    """The attitudes by scipy, with each rate constant over its step."""
    attitudes = [start]
    for step in Rotation.from_rotvec(rates[1:] * np.diff(T)[:, None]):
        attitudes.append(attitudes[-1] * step)
    return Rotation.concatenate(attitudes)


BIAS, ANGLES = [0.01, -0.02, 0.03], [10, -20, 30]
POSE = Rotation.from_euler("xyz", ANGLES, degrees=True)
VECTORS = {
    "bias": (BIAS, composed(Rotation.identity(), GYRO - BIAS)),
    "initial": (POSE.as_quat(scalar_first=True).tolist(), composed(POSE, GYRO)),
    "initial_euler": (ANGLES, composed(POSE, GYRO)),
    "mount": (ANGLES, composed(Rotation.identity(), POSE.apply(GYRO))),
}


@pytest.mark.parametrize("keyword", VECTORS)
@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_a_vector_option_is_accepted_in_any_container(entry_point, keyword):
    values, expected = VECTORS[keyword]
    for name, container in SEVERAL.items():
        track = ENTRY_POINTS[entry_point](method="exp", **{keyword: container(values)})
        assert angles_from(track, expected).max() < 1e-9, name


@pytest.mark.parametrize("container", SEVERAL.values(), ids=SEVERAL)
def test_the_readers_accept_columns_and_mounts_in_any_container(container):
    for gyro in [4, 2, 3], [COLUMNS[3], COLUMNS[1], COLUMNS[2]]:
        samples = imuq.read_log("log.csv", gyro=container(gyro), mount=container(ANGLES))
        assert_allclose(samples.gyro, POSE.apply(GYRO[:, [2, 0, 1]]), atol=1e-9)
    track = tumbling(1)
    save("track.csv", lines(track.t, track.q[:, ::-1], header="t,a,b,c,d", form="{:.12f}"))
    read = imuq.read_track("track.csv", quat=container([5, 4, 3, 2]), mount=container(ANGLES))
    assert angles_from(read, track.to_scipy() * POSE.inv()).max() < 1e-9


@pytest.mark.parametrize("one", ONE.values(), ids=ONE)
def test_a_single_number_is_accepted_in_any_container(one):
    save("bare.csv", lines(GYRO, header=",".join(COLUMNS[1:])))
    samples = imuq.read_log("bare.csv", rate=one(50), gyro_scale=one(2.0), max_gap=one(1))
    assert_allclose(np.c_[samples.t, samples.gyro], 2 * np.c_[T, GYRO])
    assert_array_equal(imuq.read_log("log.csv", time=one(1)).t, T)

    track = tumbling(2)
    assert_allclose(track.resample(one(2)).t, [0, 0.5, 1, 1.5, 2])
    times = {"start": one(0.5), "end": one(1.5), "zero": one(1), "resample": one(2)}
    imuq.write_track(track, "part.csv", to="quat", precision=one(3), **times)
    rows = pd.read_csv("part.csv", dtype=str).to_numpy().tolist()
    assert len(rows) == 3 and rows[1] == ["1.000000000", "1.000", "0.000", "0.000", "0.000"]
    late = imuq.Track(track.t + 0.25, q=track.q)
    figures = imuq.compare(track, late, offset=one(0.25), start=one(1))
    assert figures["start_s"] == pytest.approx(1.01) and figures["total"]["max_deg"] < 1e-6


@pytest.mark.parametrize("container", [tuple, list, np.array, pd.Series])
def test_the_rotation_functions_take_any_container(container):
    rotation, q = imuq.rotation, [[1, 0, 0, 0], [-0.6, -0.8, 0, 0]]
    assert_array_equal(rotation.continuous(q, container([-1, 0, 0, 0])), [[-1, 0, 0, 0], q[1]])
    assert_allclose(rotation.unwrap([[0, 3]], container([6, -3])), [[2 * np.pi, 3 - 2 * np.pi]])
    assert_allclose(rotation.mean_rates(container([1, 3]), q), [[np.arctan2(0.8, 0.6), 0, 0]])


def test_a_later_change_of_the_callers_array_changes_no_option():
    bias = np.array(BIAS)
    integrator = imuq.Integrator(bias=bias, method="exp")
    bias[:] = 0
    assert angles_from(integrator.update(T, GYRO), VECTORS["bias"][1]).max() < 1e-9


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rate": np.array([100, 200])}, r"--rate is \(100, 200\). Give one number"),
        ({"rate": "fast"}, "--rate is 'fast'. Give one number"),
        ({"max_gap": []}, "--max-gap .* Give one number"),
        ({"bias": np.zeros(4)}, "--bias .* three rates"),
        ({"bias": np.zeros((3, 3))}, "--bias .* three rates"),
        ({"bias": pd.Series([0, np.nan, 0])}, "--bias .* three rates"),
        ({"mount": np.zeros(1)}, "--mount .* ROLL,PITCH,YAW"),
        ({"initial": np.zeros(3)}, "--initial .* quaternion"),
        ({"gyro": np.array([2])}, "--gyro .* three different columns"),
        ({"gyro": np.array([2, 3, 3])}, "--gyro .* three different columns"),
    ],
)
def test_a_wrong_count_of_numbers_is_refused_with_the_options_name(options, words):
    with pytest.raises(imuq.ImuqError, match=words):
        imuq.integrate("log.csv", **options)


def test_a_count_must_be_whole():
    with pytest.raises(imuq.ImuqError, match=r"--precision is 2\.5\. Give one whole number"):
        imuq.write_track(tumbling(1), "track.csv", precision=2.5)
