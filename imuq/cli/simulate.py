"""`imuq simulate`."""

from contextlib import nullcontext
from pathlib import Path

import click

from imuq.cli.console import print_facts, say
from imuq.cli.options import Command, output_option, settings
from imuq.errors import ImuqError, UsageError
from imuq.options import MOTIONS, SimulationSettings
from imuq.report import Report
from imuq.writers.destinations import (
    STANDARD_STREAM,
    check_paths,
    is_stream,
    output_name,
    whole_file,
)


@click.command(cls=Command)
@click.argument("motion", type=click.Choice(MOTIONS), metavar="MOTION")
@output_option("The log, or -. Default: MOTION.csv.")
@click.option("--truth", metavar="FILE", help="The exact track. Default: <stem>.truth.csv.")
@settings("simulating", SimulationSettings)
def simulate(output: str | None, truth: str | None, simulating: SimulationSettings) -> None:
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
    from imuq.simulation.logs import is_simulated, write_simulation

    given_output, given_truth = output, truth
    output = output or f"{simulating.motion}.csv"
    truth = truth or _truth_beside(output)
    # Under a default name, replace only an earlier simulation: another file may be a recording.
    must_not_exist = [
        None if given_output or is_simulated(output) else output,
        None if given_truth or (truth and is_simulated(output, truth)) else truth,
    ]
    remedy = "It is not a simulated one. Name the files with -o and --truth."
    try:
        check_paths([], [output, truth], must_not_exist, remedy)
    except ImuqError as error:
        raise UsageError(error.problem, error.remedy) from None
    report = Report()
    with whole_file(output) as log, whole_file(truth) if truth else nullcontext() as track:
        write_simulation(simulating, log, track, report)
    report.state("log", output_name(output))
    report.state("truth", output_name(truth) if truth else "not written; name a file with --truth")
    say(f"Simulated {simulating.motion}")
    print_facts(report.facts)


def _truth_beside(output: str) -> str | None:
    """The true track's default path: `x.truth.csv` for `x.csv`; None if `output` is not a file."""
    path = Path(output)
    if output == STANDARD_STREAM or is_stream(output) or not path.name:
        return None
    return str(path.with_suffix(".truth.csv"))
