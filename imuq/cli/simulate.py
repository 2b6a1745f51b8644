"""`imuq simulate`."""

import os
from contextlib import nullcontext
from pathlib import Path

import click

from imuq.cli.console import print_facts, say
from imuq.cli.options.groups import Command, bundle, under
from imuq.errors import UsageError
from imuq.report import Report
from imuq.settings.simulation import MOTIONS, SAMPLINGS, SimulationSettings
from imuq.writers.files import STANDARD_STREAM, whole_file

_motion = under("Motion and sampling")
_errors = under("Sensor errors (none by default)")

_options = bundle(
    "settings",
    SimulationSettings,
    click.argument("motion", type=click.Choice(MOTIONS), metavar="MOTION"),
    _motion("--duration", default=60.0, metavar="S", help="Default: 60."),
    _motion("--rate", default=100.0, metavar="HZ", help="Default: 100."),
    _motion(
        "--sampling",
        type=click.Choice(SAMPLINGS),
        default="instant",
        help="A gyro sample is the rate at its instant (default), "
        "or the mean since the sample before, as most IMUs give.",
    ),
    _motion("--spin", metavar="X,Y,Z", help="Rate of spin, deg/s. Default: 0,0,90."),
    _motion("--cone", metavar="DEG,HZ", help="Half-angle and frequency of coning. Default: 10,2."),
    _motion("--precision", default=12, metavar="N", help="Decimals, up to 15. Default: 12."),
    _errors("--noise", default=0.0, metavar="D", help="Gyro noise, deg/s/√Hz. Typical: 0.01."),
    _errors("--bias", default="0,0,0", metavar="X,Y,Z", help="Gyro bias, deg/s."),
    _errors("--bias-walk", default=0.0, metavar="D", help="deg/s/√s. Typical: 0.001."),
    _errors("--scale-error", default="0,0,0", metavar="X,Y,Z", help="Of the gyro, per cent."),
    _errors("--misalignment", default="0,0,0", metavar="X,Y,Z", help="Of the gyro, degrees."),
    _errors("--clip", type=float, metavar="DPS", help="The gyro's range, ±deg/s."),
    _errors("--jitter", default=0.0, metavar="PERCENT", help="Uneven sampling, up to ± this."),
    _errors("--accel-noise", default=0.0, metavar="D", help="m/s²/√Hz. Typical: 0.002."),
    _errors("--mag-noise", default=0.0, metavar="D", help="µT/√Hz. Typical: 0.05."),
    _errors("--seed", default=0, metavar="N", help="Of the random errors. Default: 0."),
)


@click.command(cls=Command)
@click.option("-o", "--output", metavar="FILE", help="The log, or -. Default: MOTION.csv.")
@click.option("--truth", metavar="FILE", help="The exact track. Default: <stem>.truth.csv.")
@_options
def simulate(output: str | None, truth: str | None, settings: SimulationSettings) -> None:
    """Write a simulated log and its exact track.

    \b
    MOTION is one of:
      handheld  turned about by hand, with a rest every 12 s
      spin      a constant rate
      coning    the hard case for step rules
      still     for noise figures
      poses     rests in many poses, for calibration

    \b
    Example:
      imuq simulate handheld --noise 0.01 --bias 0.3,-0.2,0.5
      imuq integrate handheld.csv --bias auto
      imuq compare handheld.track.csv handheld.truth.csv
    """
    from imuq.pipeline.simulation import default_name, write_simulation

    output = output or default_name(settings.motion)
    truth = truth or _truth_beside(output)
    if truth and os.path.realpath(truth) == os.path.realpath(output):
        raise UsageError(f"The log and the track would both go to {output}. Change --truth.")
    report = Report()
    with whole_file(output) as log, whole_file(truth) if truth else nullcontext() as track:
        write_simulation(settings, log, track, report)
    report.state("log", _name(output))
    report.state("truth", _name(truth) if truth else "not written; name a file with --truth")
    say(f"Simulated {settings.motion}")
    print_facts(report.facts)


def _truth_beside(output: str) -> str | None:
    """Standard output and devices have no place beside them."""
    path = Path(output)
    if output == STANDARD_STREAM or (os.path.exists(path) and not path.is_file()):  # noqa: PTH110
        return None
    return str(path.with_suffix(".truth.csv"))


def _name(target: str) -> str:
    return "standard output" if target == STANDARD_STREAM else target
