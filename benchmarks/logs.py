"""Simulated logs for the speed benchmark: python -m benchmarks.logs ROWS PATH [KIND]"""

import sys
from pathlib import Path

import numpy as np

from imuq.simulation import HANDHELD, Sensor, stream
from imuq.writers.decimals import Cells, format_rows

SENSOR = Sensor(rate=200, noise=1e-4, bias=(0.003, -0.002, 0.005), accel_noise=0.002)
HEADER = b"time (s),gx (rad/s),gy (rad/s),gz (rad/s),ax (m/s2),ay (m/s2),az (m/s2)\n"
BAD_ROWS = b"Sensor busy", b"0.1,0.2", b"1,nan,0,0,0,0,1", b"1,0.1.2,0,0,0,0,1", b"1,,0,0,0,0,1"


def text_of(table, kind):
    if kind in ("digits", "exponents"):
        form = repr if kind == "digits" else "{:.9e}".format
        return "".join(",".join(map(form, row)) + "\n" for row in table.tolist()).encode()
    text = format_rows([Cells(column, 6, b"," * (i > 0)) for i, column in enumerate(table.T)])
    if kind == "bad":
        lines = text.split(b"\n")
        for row in range(500, len(lines) - 1, 1000):
            lines[row] = BAD_ROWS[row // 1000 % len(BAD_ROWS)]
        return b"\n".join(lines)
    return text


def main(rows, path, kind="clean"):
    marks = bytes.maketrans(b",.", b";," if kind == "commas" else b",.")
    with Path(path).open("wb") as file:
        file.write(HEADER.translate(marks))
        for samples, _ in stream(HANDHELD, (int(rows) - 1) / SENSOR.rate, SENSOR):
            table = np.column_stack([samples.t, samples.gyro, samples.accel])
            file.write(text_of(table, kind).translate(marks))


if __name__ == "__main__":
    main(*sys.argv[1:])
