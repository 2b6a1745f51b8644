"""`imuq inspect`, on logs whose figures are known."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from imuq.simulation import HANDHELD, POSES, Sensor, simulate
from tests.analysis.calibrating import numbers, summary
from tests.tables import lines, save, wobble

HAND, _ = simulate(HANDHELD, 20.0, Sensor(rate=100, noise=1e-4))
HEADER = "t,gx,gy,gz,ax,ay,az"


def test_a_healthy_log_is_described_with_no_findings(imuq):
    save("log.csv", lines(HAND.t, np.degrees(HAND.gyro), HAND.accel, header=HEADER))
    found = json.loads(imuq("inspect", "log.csv", "--json", "--strict").stdout)
    assert (found["samples"], found["rate_hz"]) == (len(HAND), pytest.approx(100))
    assert found["gyro"]["unit"] == "deg/s"
    assert found["gyro"]["range"]["max"] == pytest.approx(
        np.degrees(HAND.gyro).max(axis=0), abs=1e-5
    )
    assert found["gravity"]["axes_agree"]
    assert found["rests"][0]["start_s"] < 0.5
    assert found["findings"] == []
    assert "agrees with the gyro's unit, axes and signs" in imuq("inspect", "log.csv").stdout


def test_each_finding_has_a_remedy(imuq):
    t = HAND.t + 5 * (HAND.t > 15)
    t[300] = t[299]
    save("log.csv", lines(t, HAND.gyro[:, [1, 0, 2]], HAND.accel, header=HEADER))
    found = json.loads(imuq("inspect", "log.csv", "--json").stdout)
    remedies = {finding["kind"]: finding["remedy"] for finding in found["findings"]}
    assert "--axes y,x,z" in remedies["axes"]
    assert "--max-gap" in remedies["gaps"]
    assert (found["time"]["repeats"], found["time"]["gaps"]) == (1, 1)
    assert "--axes y,x,z" in imuq("inspect", "log.csv", "--strict", status=1).stdout


def test_a_log_that_needs_an_option_is_still_described(imuq):
    said = imuq("inspect", save("log.csv", lines(wobble()[1], header="gx,gy,gz"))).stdout
    assert "gx, gy, gz" in said
    assert "--rate" in said


def inspected(imuq, *arguments, **options):
    return json.loads(imuq("inspect", *arguments, "--json", **options).stdout)


UNIX = 1_700_000_000


def test_the_clocks_figures_are_those_of_the_timestamps_as_written(imuq):
    steps = np.tile([0.0101, 0.0099], 500)
    steps[[100, 101, 200, 201]] = 0, 0.02, 0.001, 0.019  # Repeated or nearly, then late.
    steps[[300, 301]] = 0.003, 0.017  # Only jitter.
    steps[[400, 401]] = -0.005, 0.025
    steps[[600, 800]] = 3, 2
    t = UNIX + 0.25 + np.append(0, steps.cumsum())
    save("log.csv", lines(t, wobble(len(t))[1]))
    found = inspected(imuq, "log.csv")
    jitter = steps[steps < 1].std()
    assert found["time"] == {
        "column": "time (s)",
        "unit": "s",
        "evidence": "header",
        "step_s": pytest.approx(0.01, abs=1e-6),
        "jitter_s": pytest.approx(jitter, rel=1e-3),
        "longest_step_s": pytest.approx(3),
        "repeats": 2,
        "long_steps": 5,
        "backward_steps": 1,
        "gaps": 2,
    }
    assert found["start_s"] == pytest.approx(t[0], abs=1e-6)
    assert found["duration_s"] == pytest.approx(steps.sum())
    assert found["rate_hz"] == pytest.approx(100, rel=1e-4)
    facts = summary(imuq("inspect", "log.csv").stdout)
    assert facts["steps"] == f"10 ms, jitter {jitter * 1000:.3f} ms, longest 3,000.0 ms"
    assert facts["stamps"] == "2 repeated, 1 backwards, 5 late, 2 after a gap or restart"


def test_jitter_is_about_the_mean_interval_when_the_rate_changes(imuq):
    steps = np.repeat([0.01, 0.015], [600, 400])
    save("log.csv", lines(steps.cumsum(), wobble(1000)[1]))
    assert inspected(imuq, "log.csv")["time"]["jitter_s"] == pytest.approx(steps[1:].std())


def test_a_single_row_has_no_rate(imuq):
    found = inspected(imuq, save("log.csv", lines(*wobble(1))))
    assert (found["samples"], found["duration_s"], found["rate_hz"]) == (1, 0, None)


def test_columns_without_names_are_numbered_from_one(imuq):
    t, gyro = wobble()
    save("log.csv", lines(gyro, t, header=None))
    options = "--gyro=1,2,3", "--gyro-unit=rad/s"
    found = inspected(imuq, "log.csv", *options, "--time=4")
    assert (found["time"]["column"], found["gyro"]["columns"]) == (4, [1, 2, 3])
    assert found["accel"] is found["mag"] is found["gravity"] is None


def test_a_log_with_a_stated_rate_has_no_figures_of_its_timestamps(imuq):
    save("log.csv", lines(wobble()[1], header="gx (rad/s),gy,gz"))
    found = inspected(imuq, "log.csv", "--rate=50")
    assert (found["time"]["column"], found["rate_hz"]) == (None, pytest.approx(50))
    facts = summary(imuq("inspect", "log.csv", "--rate=50").stdout)
    assert not facts.keys() & {"steps", "stamps", "gravity"}
    assert facts["rests"] == facts["clipping"] == "none found"


def test_each_sensors_columns_unit_and_range_are_given(imuq):
    mag = np.where(np.arange(len(HAND))[:, None] % 2, np.nan, HAND.mag)
    header = "t,gx (rad/s),gy,gz,ax (g),ay,az,mx,my,mz"
    save("log.csv", lines(HAND.t, HAND.gyro, HAND.accel / 9.80665, mag, header=header))
    found, said = inspected(imuq, "log.csv"), imuq("inspect", "log.csv").stdout
    assert (found["log"], found["columns"]) == ("log.csv", header.split(","))
    assert found["accel"]["columns"] == ["ax (g)", "ay", "az"]
    assert (found["accel"]["unit"], found["accel"]["scale"]) == ("g", 1)
    for name, values, unit in (
        ("gyro", np.degrees(HAND.gyro), "deg/s"),
        ("accel", HAND.accel, "m/s²"),
        ("mag", HAND.mag[::2], "as written"),
    ):
        extremes = np.column_stack([values.min(axis=0), values.max(axis=0)])
        low, high = (pytest.approx(side, abs=1e-4) for side in extremes.T)
        assert found[name]["range"] == {"unit": unit, "min": low, "max": high}
        line = summary(said)[f"{name} range"]
        assert numbers(line) == pytest.approx(extremes.ravel(), rel=1e-3) and line.endswith(unit)
    assert said.startswith("log.csv\n")
    assert summary(said)["gravity"] == "agrees with the gyro's unit, axes and signs (scale 1)"
    assert said.endswith("\n\nNothing wrong was found.\n")


def test_clipped_samples_are_counted(imuq):
    t, gyro = wobble(600)
    rates = np.clip(300 * gyro * [1, 0.5, 0.5], -250, 250)
    save("log.csv", lines(t, rates, header="t,gx (deg/s),gy,gz"))
    count = inspected(imuq, "log.csv")["clipped_samples"]
    assert count == pytest.approx(np.sum(np.abs(rates[:, 0]) == 250), rel=0.03)
    assert summary(imuq("inspect", "log.csv").stdout)["clipping"] == f"{count} samples"


def test_rests_are_given_on_the_logs_clock_with_their_rates_and_the_first_eight_are_printed(imuq):
    bias = [0.3, -0.2, 0.5]
    log, _ = simulate(POSES, 48, Sensor(rate=25, averaging=True, bias=np.radians(bias)))
    save("log.csv", lines(UNIX + log.t, log.gyro, header="t,gx (rad/s),gy,gz"))
    found, said = inspected(imuq, "log.csv", "--strict"), imuq("inspect", "log.csv").stdout
    assert found["rests"] == [
        {
            "start_s": pytest.approx(UNIX + start + 0.25, abs=0.3),
            "end_s": pytest.approx(UNIX + start + 2.75, abs=0.3),
            "rate_deg_s": pytest.approx(bias, abs=1e-3),
        }
        for start in range(0, 50, 5)
    ]
    facts, eighth = summary(said), found["rests"][7]
    assert facts["rests"] == "10" and "rest 9" not in facts
    expected = [eighth["start_s"], eighth["end_s"], *bias]
    assert numbers(facts["rest 8"]) == pytest.approx(expected, abs=0.005)
    assert [(each["severity"], each["kind"]) for each in found["findings"]] == [("hint", "bias")]
    assert said.endswith("Suggested command:\n  imuq integrate log.csv --bias=auto\n")


def test_a_log_with_no_findings_says_that_some_checks_could_not_run(imuq):
    said = imuq("inspect", save("log.csv", lines(*wobble()))).stdout
    assert "not checked: gyro against gravity (the log has no accelerometer)" in said
    assert said.endswith("Nothing wrong was found by the other checks.\n")


@pytest.mark.parametrize(
    ("gyro", "line"),
    [
        (HAND.gyro * [1, -1, 1], "disagrees with the gyro's axes or signs (best fit: scale 1)"),
        (HAND.gyro / 2, "disagrees with the gyro's unit (best fit: scale 2)"),
    ],
)
def test_the_gravity_line_names_what_disagrees(imuq, gyro, line):
    save("log.csv", lines(HAND.t, gyro, HAND.accel, header="t,gx (rad/s),gy,gz,ax,ay,az"))
    assert summary(imuq("inspect", "log.csv").stdout)["gravity"] == line


def test_the_last_line_keeps_the_given_options_and_replaces_the_wrong_one(imuq):
    save("my log.csv", lines(HAND.t, np.degrees(HAND.gyro), HAND.accel, header=HEADER))
    given = "--gyro-unit=rad/s", "--max-gap=2", "--strict"
    command = shlex.split(imuq("inspect", "my log.csv", *given, status=1).stdout.splitlines()[-1])
    assert command[:3] == ["imuq", "integrate", "my log.csv"]
    assert set(command[3:]) == {"--gyro-unit=deg/s", "--max-gap=2.0", "--strict"}
    assert inspected(imuq, *command[2:])["findings"] == []


def test_a_fault_found_only_after_correcting_another_is_added_unless_the_log_is_a_stream(imuq):
    counts = np.rint(np.degrees(HAND.gyro) * 32768 / 500)
    mag = HAND.mag[:, [1, 0, 2]] * [1, 1, -1]
    save("log.csv", lines(HAND.t, counts, HAND.accel, mag, header=f"{HEADER},mx,my,mz"))
    found = inspected(imuq, "log.csv")
    assert [each["severity"] for each in found["findings"]] == ["error", "warning"]
    assert found["options"] == ["--gyro-range=500", "--mag-axes=y,x,-z"]
    Path("-").touch()  # A file of that name does not make standard input readable again.
    piped = inspected(imuq, "-", stdin=Path("log.csv").read_bytes())
    assert piped["options"] == ["--gyro-range=500"]


def test_after_an_error_only_the_header_and_the_findings_are_given(imuq):
    found = inspected(imuq, save("log.csv", lines(wobble()[1], header="gx,gy,gz")))
    assert set(found) == {"log", "format", "columns", "findings", "options"}
    assert [(each["severity"], each["kind"]) for each in found["findings"]] == [
        ("error", "unreadable")
    ]


@pytest.mark.parametrize(
    ("header", "options", "status", "message"),
    [
        ("t,height,weight,age", [], 1, "no gyro columns"),
        ("t,gx (rad/s),gy,gz", ["--accel=a,b"], 2, "--accel"),
    ],
)
def test_a_log_with_no_gyro_or_a_wrong_option_is_an_error(imuq, header, options, status, message):
    save("log.csv", lines(*wobble(), header=header))
    assert message in imuq("inspect", "log.csv", *options, status=status).stderr


def test_an_empty_name_is_refused(imuq):
    assert "name of an input file is empty" in imuq("inspect", "", status=2).stderr
