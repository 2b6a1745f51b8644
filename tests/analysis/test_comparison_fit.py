"""`align="fit"`, and the advice to fit or invert a reference."""

import json
import warnings

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import imuq as library
from imuq import ImuqWarning, Track
from tests.tracks import tumble

T = np.arange(600) / 20
BODY = tumble(T)


def euler(roll, pitch, yaw):
    angles = np.stack(np.broadcast_arrays(roll, pitch, yaw), axis=-1)
    return Rotation.from_euler("xyz", angles, degrees=True)


def noise(degrees):
    """Rotations by exactly that angle about random axes."""
    axes = np.random.default_rng(0).normal(size=(len(T), 3))
    return Rotation.from_rotvec(degrees * axes / np.linalg.norm(axes, axis=1)[:, None], True)


def compare(track, reference, t=T, **options):
    """The figures, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ImuqWarning)
        found = library.compare(
            Track.from_scipy(t, track), Track.from_scipy(t, reference), **options
        )
    return found, "\n".join(str(warning.message) for warning in caught)


def test_the_fit_is_scipys_least_squares_solution():
    truth = np.array([-90, 10, 40, 12, -70, 150])
    track = euler(*truth[:3]) * BODY * euler(*truth[3:]) * noise(10)

    def residuals(angles):
        fitted = euler(*angles[:3]) * BODY * euler(*angles[3:])
        return (track * fitted.inv()).as_quat(canonical=True).ravel() - np.tile(
            [0, 0, 0, 1], len(T)
        )

    best = least_squares(residuals, truth, ftol=1e-14).x
    found, said = compare(track, BODY, align="fit")
    assert found["fit"]["world_deg"] + found["fit"]["mount_deg"] == pytest.approx(best, abs=1e-4)
    assert found["fit"]["determined"] and not said


def test_the_errors_of_a_fit_are_split_about_the_tracks_vertical():
    y_up, wobble = euler(-90, 0, 0), euler(0, 0, 1.5 * (-1) ** np.arange(len(T)))
    found, _ = compare(wobble * BODY, y_up * BODY, align="fit")
    assert found["heading"]["rms_deg"] == pytest.approx(1.5, abs=0.01)
    assert found["inclination"]["max_deg"] < 0.02


@pytest.mark.parametrize(("degrees", "left_out"), [(25, False), (40, True)])
def test_rows_that_are_30_degrees_worse_than_the_median_are_left_out_of_the_fit(degrees, left_out):
    outliers = euler(0, 0, degrees * (np.arange(len(T)) % 20 == 0))
    found, _ = compare(BODY * outliers, BODY, align="fit")
    yaw = 0 if left_out else degrees / 20
    assert found["fit"]["mount_deg"] == pytest.approx([0, 0, yaw], abs=0.03)


@pytest.mark.parametrize(
    ("tilt", "error", "determined"), [(0.8, 0, False), (1.2, 0, True), (3, 8, False), (5, 8, True)]
)
def test_the_mounting_needs_a_second_axis_by_1_degree_and_half_the_error(tilt, error, determined):
    reference = euler(tilt * np.sqrt(2) * np.sin(np.pi * T), 0, 36 * T)
    found, said = compare(reference * euler(0, 0, 40) * noise(error), reference, align="fit")
    assert found["fit"]["determined"] == determined
    assert ("the smallest mounting that fits was taken" in said) != determined
    assert found["fit"]["mount_deg"][2] == pytest.approx(40 * determined, abs=3 * error + 0.01)


@pytest.mark.parametrize("roll", [10, 170, 180])
def test_turns_about_one_axis_give_the_smallest_mounting_that_fits(roll):
    turns = euler(0, 0, 40 * T)
    found, _ = compare(turns * euler(0, 0, 25) * euler(roll, 0, 0), turns, align="fit")
    assert np.degrees(euler(*found["fit"]["mount_deg"]).magnitude()) == pytest.approx(roll)
    assert found["total"]["max_deg"] < 1e-5


def test_a_long_track_whose_second_axis_comes_at_the_end_is_determined():
    t = np.arange(33_000) / 1000
    reference = Rotation.from_rotvec(np.column_stack([np.maximum(t - 32, 0), 0 * t, np.sin(t)]))
    found, _ = compare(reference * euler(5, -7, 12), reference, t, align="fit")
    assert found["fit"]["mount_deg"] == pytest.approx([5, -7, 12])


MOUNTED = "has another mounting or another world"
INVERTED = "runs from world to body"
OSCILLATING = euler(*8 * np.sin(np.outer([1.1, 1.7, 2.9], T)))
YAWING = euler(0, 0, 50 * np.sin(T))


@pytest.mark.parametrize(
    ("track", "reference", "options", "cause", "advice", "left"),
    [
        (BODY, BODY * euler(0, 2.2, 0), {"align": "none"}, MOUNTED, "--align=fit", 0),
        (BODY * noise(3), BODY * euler(9, 0, 0), {"align": "none"}, MOUNTED, "--align=fit", 3),
        (BODY, BODY.inv(), {"align": "fit"}, INVERTED, "--invert", 0),
        (BODY, BODY, {"invert": True}, "runs from body to world", "no --invert", 0),
        (BODY, (BODY * euler(9, 0, 0)).inv(), {"invert": True}, MOUNTED, "--align=fit", 0),
        (
            BODY,
            BODY * euler(9, 0, 0),
            {"invert": True},
            f"runs from body to world and {MOUNTED}",
            "--align=fit and no --invert",
            0,
        ),
        # A fit would do as well as inverting, or a little better, but it has six more parameters.
        (YAWING, YAWING.inv(), {}, INVERTED, "--invert", 0),
        (
            BODY * noise(3),
            (BODY * euler(4, 0, 0)).inv(),
            {"align": "none"},
            INVERTED,
            "--invert",
            5,
        ),
        (
            BODY * noise(3),
            (BODY * euler(6, 0, 0)).inv(),
            {"align": "none"},
            f"{INVERTED} and {MOUNTED}",
            "--invert --align=fit",
            3,
        ),
        # Inverting alone would leave less than twice as much, but 45 % of the error.
        (
            OSCILLATING * noise(6),
            (OSCILLATING * euler(8, 0, 0)).inv(),
            {"align": "none"},
            f"{INVERTED} and {MOUNTED}",
            "--invert --align=fit",
            6,
        ),
    ],
)
def test_the_advice_names_the_simplest_options_and_the_error_with_and_without_them(
    track, reference, options, cause, advice, left
):
    found, said = compare(track, reference, **options)
    start = f"the reference seems to be one that {cause}. With {advice} the error is "
    assert said.startswith(start)
    figures = said.removeprefix(start).splitlines()[0].removesuffix("°.").split("° RMS, not ")
    assert float(figures[0]) == pytest.approx(left, rel=0.04)
    assert float(figures[1]) == pytest.approx(found["total"]["rms_deg"], abs=0.005)


@pytest.mark.parametrize(
    ("track", "reference", "align"),
    [
        pytest.param(BODY, BODY * euler(0, 1.8, 0), "none", id="under 2°"),
        pytest.param(BODY * noise(3), BODY * euler(7, 0, 0), "none", id="39 % would be left"),
        pytest.param(euler(0, 0, T) * BODY, BODY, "start", id="a steady drift"),
        pytest.param(euler(0, 0, 70) * BODY, BODY, "mean-heading", id="aligned already"),
    ],
)
def test_no_advice_where_other_frames_would_explain_little(track, reference, align):
    assert compare(track, reference, align=align)[1] == ""


def test_the_options_of_the_advice_remove_the_error(imuq):
    library.write_track(Track.from_scipy(T, BODY), "track.csv")
    library.write_track(Track.from_scipy(T, (BODY * euler(12, -7, 5)).inv()), "reference.csv")
    command = "compare", "track.csv", "reference.csv", "--json"
    advice = json.loads(imuq(*command).stdout)["warnings"][0]
    assert (advice["kind"], advice["options"]) == ("reference frames", ["--invert", "--align=fit"])
    corrected = json.loads(imuq(*command, *advice["options"], "--strict").stdout)
    assert corrected["total"]["max_deg"] < 1e-5
