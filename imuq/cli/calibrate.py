"""`imuq calibrate`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from imuq.cli import console
from imuq.cli.options import FILE, Command, output_option, settings
from imuq.options import ReadSettings
from imuq.report import Report
from imuq.writers.destinations import check_paths, output_name, whole_file

if TYPE_CHECKING:
    from imuq.analysis.survey import Survey


@click.command(cls=Command, short_help="Measure the sensors' errors, and the gyro's noise.")
@click.argument("log", type=FILE)
@output_option("The calibration; - is standard output. Default: <stem>.calibration.json here.")
@click.option("--plot", is_flag=True, help="Also draw <stem>.allan.png and <stem>.field.png.")
@click.option("--kalibr", is_flag=True, help="Print the noise figures as Kalibr's imu.yaml.")
@click.option("--still", is_flag=True, help="Take the whole log as one rest, however it looks.")
@settings("reading", ReadSettings)
def calibrate(
    log: str, output: str | None, plot: bool, kalibr: bool, still: bool, reading: ReadSettings
) -> None:
    """Measure the sensors' errors, for --calibration.

    A still LOG gives the gyro's bias and noise; slow kinds of noise take hours to show. Rests in a
    dozen poses also give its scale and misalignment, and the accelerometer's errors. A minute of
    turning every way, with or without rests, gives the magnetometer's hard and soft iron.

    \b
    Examples:
      imuq calibrate poses.csv
      imuq integrate walk.csv --calibration poses.calibration.json --bias auto
      imuq calibrate tumbling.csv --plot
      imuq calibrate overnight.csv --plot --kalibr > imu.yaml
    """
    from imuq.analysis.survey import calibration_file, kalibr_yaml, nothing_found, survey
    from imuq.pipeline import open_log, samples_of

    target = output or f"{console.stem(log)}.calibration.json"
    pictures = [f"{console.stem(log)}.{kind}.png" for kind in ("allan", "field") if plot]
    inputs = [log, reading.accel_from, reading.mag_from]
    check_paths(inputs, [target, *pictures, "-" if kalibr else None])
    if plot:
        console.load_matplotlib()
    source = console.input_name(log)
    report = Report()
    with whole_file(target) as stream:
        with (
            console.progress_bar(log) as progress,
            open_log(log, reading, report, progress, any_topic=kalibr) as opened_log,
        ):
            results = survey(samples_of(opened_log, reading, report), source, report, still)
        drawn_names = ", ".join(_draw(results, source, *pictures)) if plot else ""
        if not results.calibration.corrections:
            raise nothing_found(results, source, drawn_names)
        yaml = kalibr_yaml(results, reading.topic, report) if kalibr else ""
        # Omit findings about an offset that the new calibration corrects.
        corrected_kinds = [f"{sensor} offset" for sensor in results.calibration.corrections]
        if reading.strict and report.warnings:
            console.print_findings(report.without(corrected_kinds))
            report.require_clean()
        axes = opened_log.decisions.source.remapped(reading).axes
        stream.write(calibration_file(results, source, axes).encode())
    report.state("calibration", output_name(target))
    if drawn_names:
        report.state("plot", drawn_names)
    console.print_report(source, report.without(corrected_kinds))
    click.echo(yaml, nl=False)


def _draw(results: "Survey", source: str, allan_path: str, field_path: str) -> Iterator[str]:
    """Draw the gyro's Allan deviation and the magnetometer fit, where measured; yield each path."""
    from imuq.writers.plots.field import FIELD_INCHES, draw_field
    from imuq.writers.plots.pictures import ALLAN_INCHES, draw_allan
    from imuq.writers.plots.style import picture

    if results.gyro:
        first = results.gyro.curves[0]
        deviations = [curve.deviation for curve in results.gyro.curves]
        with picture(allan_path, ALLAN_INCHES) as figure:
            draw_allan(figure, first.tau, deviations, first.duration, source)
        yield allan_path
    if results.field:
        with picture(field_path, FIELD_INCHES) as figure:
            draw_field(figure, results.field, source)
        yield field_path
