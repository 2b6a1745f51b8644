"""Running `imuq calibrate` on samples, and parsing its output."""

import json
import re

import numpy as np

from imuq.analysis.survey import survey
from imuq.report import Report
from tests.tables import lines, save

HEADERS = {"gyro": "gx (rad/s),gy,gz", "accel": "ax (m/s2),ay,az", "mag": "mx,my,mz"}


def save_log(samples, name="log.csv"):
    sensors = [sensor for sensor in HEADERS if getattr(samples, sensor) is not None]
    header = ",".join(["time (s)", *map(HEADERS.get, sensors)])
    columns = [getattr(samples, sensor) for sensor in sensors]
    return save(name, lines(samples.t, *columns, header=header, form="{:.9f}"))


def surveyed(samples, rows=250, still=False):
    """The Survey and its report, without the command's file reading and checks."""
    report = Report()
    return survey(samples.split(rows), "log", report, still), report


def summary(text):
    """The aligned lines by their labels."""
    return dict(re.findall(r"^  (\S.*?)  +(.*)$", text, re.MULTILINE))


def numbers(text):
    return np.array(re.findall(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?", text), float)


class Calibrated:
    """`said` is all of standard error, `facts` its summary, and `saved` the calibration file."""

    def __init__(self, imuq, samples, *options):
        result = imuq("calibrate", save_log(samples), "-o", "-", *options)
        self.said, self.facts = result.stderr, summary(result.stderr)
        self.saved = json.loads(result.stdout)
