"""The scripts that people write in place of imuq: python benchmarks/scripts.py NAME LOG TRACK

Each reads a log of t, gyro and accelerometer columns in SI units, and writes the same eight columns
as `imuq integrate`. None checks anything.
"""

import sys

import numpy as np


def columns(t, q):
    w, x, y, z = q.T
    return {
        "t": t,
        **dict(zip(["qw", "qx", "qy", "qz"], q.T, strict=True)),
        "roll_deg": np.degrees(np.arctan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y))),
        "pitch_deg": np.degrees(np.arcsin(np.clip(2 * (w * y - x * z), -1, 1))),
        "yaw_deg": np.degrees(np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))),
    }


def with_numpy_quaternion(t, gyro):
    import quaternion

    steps = quaternion.from_rotation_vector(gyro * np.diff(t, prepend=t[0])[:, None])
    return quaternion.as_float_array(np.multiply.accumulate(steps))


def with_ahrs(t, gyro):
    from ahrs.filters import AngularRate

    return np.asarray(AngularRate(gyr=gyro, frequency=1 / (t[1] - t[0])).Q)


def with_skinematics(t, gyro):
    from skinematics.quat import calc_quat

    return calc_quat(gyro, [1, 0, 0, 0], 1 / (t[1] - t[0]), "bf")


INTEGRATORS = {"pandas": with_numpy_quaternion, "ahrs": with_ahrs, "skinematics": with_skinematics}


def main(name, log, track):
    if name in ("pandas", "polars"):  # numpy-quaternion starts sooner where scipy is not installed.
        sys.modules["scipy"] = None
    if name.startswith("polars"):
        import polars

        table = polars.read_csv(log).to_numpy()
        q = with_numpy_quaternion(table[:, 0], table[:, 1:4])
        polars.DataFrame(columns(table[:, 0], q)).write_csv(track, float_precision=9)
    else:
        import pandas

        table = pandas.read_csv(log).to_numpy(copy=True)
        q = INTEGRATORS[name](table[:, 0], table[:, 1:4])
        pandas.DataFrame(columns(table[:, 0], q)).to_csv(track, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
