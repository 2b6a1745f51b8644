"""`imuq calibrate`."""

from typing import TYPE_CHECKING

import click

from imuq.cli.console import print_facts, print_findings, progress_bar, say
from imuq.cli.names import input_name, stem
from imuq.cli.options.groups import Command
from imuq.cli.options.reading import reading_options
from imuq.errors import UsageError
from imuq.report import Report
from imuq.settings.reading import ReadSettings
from imuq.writers.files import STANDARD_STREAM, whole_file

if TYPE_CHECKING:
    from imuq.pipeline.calibration import Survey


@click.command(cls=Command, short_help="Measure a gyro's bias, noise, scale and misalignment.")
@click.argument("log", type=click.Path(readable=False))
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(readable=False),
    help="The calibration; - is standard output. Default: <stem>.calibration.json here.",
)
@click.option("--plot", is_flag=True, help="Also draw the Allan deviation, in <stem>.allan.png.")
@click.option("--kalibr", is_flag=True, help="Print the noise figures as Kalibr's imu.yaml.")
@click.option("--still", is_flag=True, help="Take the whole log as one rest, however it looks.")
@reading_options
def calibrate(
    log: str, output: str | None, plot: bool, kalibr: bool, still: bool, reading: ReadSettings
) -> None:
    """Measure a gyro, for --calibration.

    A still LOG gives bias and noise; slow kinds of noise take hours to show. A LOG with an
    accelerometer and rests in a dozen poses also gives scale and misalignment.

    \b
    Examples:
      imuq calibrate poses.csv
      imuq integrate walk.csv --calibration poses.calibration.json --bias auto
      imuq calibrate overnight.csv --plot --kalibr > imu.yaml
    """
    from imuq.pipeline.calibration import survey
    from imuq.pipeline.calibration_text import calibration_file, kalibr_yaml, summarise
    from imuq.pipeline.logs import open_log

    if kalibr and output == STANDARD_STREAM:
        raise UsageError("--kalibr and -o - both write to standard output. Give -o a file.")
    target = output or f"{stem(log)}.calibration.json"
    source = input_name(log)
    report = Report()
    with whole_file(target, [log]) as stream:
        with progress_bar(log) as progress, open_log(log, reading, report, progress) as opened:
            found = survey(opened.blocks, source, report, still)
        summarise(found, report)
        yaml = kalibr_yaml(found, reading.topic, report) if kalibr else ""
        if reading.strict and report.warnings:
            print_findings(report)
            report.require_clean()
        stream.write(calibration_file(found, source, reading.axes).encode())
    report.state("calibration", "standard output" if target == STANDARD_STREAM else target)
    if plot:
        report.state("plot", _draw(found, f"{stem(log)}.allan.png", log, source))
    say(source)
    print_facts(report.facts)
    print_findings(report)
    click.echo(yaml, nl=False)


def _draw(found: "Survey", target: str, log: str, source: str) -> str:
    from imuq.writers.plots.allan import INCHES, draw_allan
    from imuq.writers.plots.figures import picture

    curves = found.gyro.curves
    with picture(target, INCHES, [log]) as figure:
        draw_allan(figure, curves[0].tau, [c.deviation for c in curves], curves[0].duration, source)
    return target
