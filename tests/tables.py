"""Small simulated logs as text, and reading them back."""

from pathlib import Path

import numpy as np

from imuq.options import ReadSettings
from imuq.pipeline import open_log, samples_of
from imuq.report import Report
from imuq.samples import Samples

HEADER = "time (s),gx (rad/s),gy (rad/s),gz (rad/s)"


def wobble(count=200, rate=100.0):
    """Times and rates that six decimals hold exactly."""
    t = np.arange(count) / rate
    return np.round(t, 6), np.round(np.sin(t[:, None] * [1.3, 2.1, 0.7] + [0.4, 1.0, 4.0]), 6)


def lines(*columns, header=HEADER, form="{:.6f}"):
    rows = [",".join(map(form.format, row)) for row in np.column_stack(columns).tolist()]
    return ([header] if header else []) + rows


def save(path, content):
    if isinstance(content, list):
        content = "\n".join(content) + "\n"
    Path(path).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, **options):
    """The cleaned samples and the report."""
    report = Report()
    with open_log(path, ReadSettings(**options), report) as log:
        return Samples.join(list(samples_of(log, ReadSettings(**options), report))), report


def scalar_loop(t, gyro, q=(1.0, 0.0, 0.0, 0.0)):
    """The textbook update, one sample at a time."""
    track = [q]
    for dt, (a, b, c) in zip(np.diff(t).tolist(), gyro[1:].tolist(), strict=True):
        w, x, y, z = q
        rate = (
            -x * a - y * b - z * c,
            w * a + y * c - z * b,
            w * b - x * c + z * a,
            w * c + x * b - y * a,
        )
        q = [old + 0.5 * dt * change for old, change in zip(q, rate, strict=True)]
        norm = sum(part * part for part in q) ** 0.5
        track.append(q := [part / norm for part in q])
    return np.array(track)
