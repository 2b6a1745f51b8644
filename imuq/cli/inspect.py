"""`imuq inspect`."""

import json
import shlex
from typing import Any

import click
from click.core import ParameterSource

from imuq.cli.console import print_facts, print_tagged, progress_bar, say
from imuq.cli.options import FILE, Command, settings
from imuq.options import ReadSettings, TrackSettings
from imuq.report import Finding, Report
from imuq.writers.destinations import check_paths

MAX_RESTS_SHOWN = 8


@click.command(cls=Command, short_help="Say what a log holds and what is wrong with it.")
@click.argument("log", type=FILE)
@click.option("--json", "as_json", is_flag=True, help="Print it for a program.")
@settings("tracking", TrackSettings, only=("bias", "calibration", "fuse", "world"))
@settings("reading", ReadSettings)
def inspect(log: str, as_json: bool, tracking: TrackSettings, reading: ReadSettings) -> None:
    """Say what LOG holds, how imuq reads it and why, and what is wrong with it.

    \b
    Examples:
      imuq inspect walk.csv
      imuq inspect flight.bag --topic /imu/data --json
    """
    from imuq.analysis.inspection import inspect_log

    check_paths([log, tracking.calibration], ["-"])
    report = Report()
    with progress_bar(log) as progress:
        result = inspect_log(log, reading, tracking, report, progress)
    if as_json:
        click.echo(json.dumps(result, indent=2))
    else:
        _print(result, report)
        if result["options"]:
            click.echo("\nSuggested command:")
            say("  " + _command(log, result["options"]), err=False)
    if reading.strict and any(finding["severity"] != "hint" for finding in result["findings"]):
        click.get_current_context().exit(1)


def _print(result: dict[str, Any], report: Report) -> None:
    """Print the dict from `inspect_log`: its summary, its findings and the skipped checks."""
    say(result["log"], err=False)
    print_facts(dict(report.facts) | (_details(result) if "samples" in result else {}), err=False)
    click.echo()
    for entry in result["findings"]:
        finding = Finding(entry["kind"], entry["message"], entry["remedy"], entry["count"])
        print_tagged(entry["severity"], finding, err=False)
    for check, why in result.get("unchecked", {}).items():
        say(f"not checked: {check} ({why})", err=False)
    if not result["findings"]:
        qualifier = " by the other checks" * bool(result["unchecked"])
        say(f"Nothing wrong was found{qualifier}.", err=False)


def _command(log: str, suggested: list[str]) -> str:
    """An `imuq integrate` command line with the options that the user typed (except --json), plus
    the `suggested` ones, such as `--axes=y,x,z`, which replace any with the same flag."""
    context, by_flag = click.get_current_context(), {}
    for parameter in context.command.params:
        given = context.get_parameter_source(str(parameter.name)) is ParameterSource.COMMANDLINE
        if given and isinstance(parameter, click.Option) and parameter.name != "as_json":
            flag, value = parameter.opts[0], context.params[str(parameter.name)]
            by_flag[flag] = flag if parameter.is_flag else f"{flag}={value}"
    by_flag |= {option.partition("=")[0]: option for option in suggested}
    return shlex.join(["imuq", "integrate", log, *by_flag.values()])


def _details(result: dict[str, Any]) -> dict[str, str]:
    """More summary lines by label, from `inspect_log`: timing, ranges, clipping, gravity, rests."""
    lines, time = {}, result["time"]
    if time["column"]:
        lines["steps"] = (
            f"{time['step_s'] * 1e3:.4g} ms, jitter {time['jitter_s'] * 1e3:.3f} ms, "
            f"longest {time['longest_step_s'] * 1e3:,.1f} ms"
        )
        lines["stamps"] = (
            f"{time['repeats']:,} repeated, {time['backward_steps']:,} backwards, "
            f"{time['long_steps']:,} late, {time['gaps']:,} after a gap or restart"
        )
    for name in "gyro", "accel", "mag":
        if result[name] and (extremes := result[name]["range"])["min"]:
            axes = zip("xyz", extremes["min"], extremes["max"], strict=True)
            text = ", ".join(f"{axis} {low:z.4g} to {high:z.4g}" for axis, low, high in axes)
            lines[f"{name} range"] = f"{text} {extremes['unit']}"
    clipped = result["clipped_samples"]
    lines["clipping"] = f"{clipped:,} samples" if clipped else "none found"
    if result["gravity"]:
        lines["gravity"] = _gravity(result["gravity"])
    rests = result["rests"]
    lines["rests"] = f"{len(rests):,}" if rests else "none found"
    for number, rest in enumerate(rests[:MAX_RESTS_SHOWN], 1):
        rate = ", ".join(f"{value:z.3f}" for value in rest["rate_deg_s"])
        times = f"{rest['start_s']:.2f} to {rest['end_s']:.2f} s"
        lines[f"rest {number}"] = f"{times}, gyro reads {rate} deg/s"
    return lines


def _gravity(gravity: dict[str, Any]) -> str:
    """The summary line on whether the accelerometer's tilt confirms the gyro's axes and unit."""
    fit = f"scale {gravity['scale']:.2g}"
    parts = {"axes_agree": "axes or signs", "unit_agrees": "unit"}
    if wrong := [part for key, part in parts.items() if not gravity[key]]:
        return f"disagrees with the gyro's {' and '.join(wrong)} (best fit: {fit})"
    axes = " and ".join(gravity["untested"])
    untested = f"; too little tilt to test {axes}" if axes else ""
    return f"agrees with the gyro's unit, axes and signs ({fit}){untested}"
