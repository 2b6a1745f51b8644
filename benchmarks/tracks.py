"""`imuq convert` and `imuq plot` beside the usual scripts, and how they grow. Linux only.

    python -m benchmarks.tracks [--rows 1000000 10000000]

The track is simulated, and takes 100 MB of the temporary folder for each million rows. The scripts
run on the first size only. Times are processor time, which a busy machine disturbs less.
"""

import argparse
import os
import subprocess
import sys
import tempfile

RATE_HZ = 1000

CONVERT_SCRIPT = """
import pandas as pd
from scipy.spatial.transform import Rotation
track = pd.read_csv("track.csv")
rotations = Rotation.from_quat(track[["qx", "qy", "qz", "qw"]].to_numpy(copy=True))
angles = rotations.as_euler("ZXZ", degrees=True)
pd.DataFrame(angles, index=track.t).to_csv("out.csv", float_format="%.6f")
"""
PLOT_SCRIPT = """
import pandas as pd
from matplotlib.figure import Figure
track, figure = pd.read_csv("track.csv"), Figure(figsize=(7.6, 4.7))
above, below = figure.subplots(2)
above.plot(track.t, track[["roll_deg", "pitch_deg", "yaw_deg"]])
below.plot(track.t, track[["qw", "qx", "qy", "qz"]])
figure.savefig("out.png", dpi=150)
"""
JOBS = {
    "convert track.csv --to euler --sequence ZXZ -o out.csv": CONVERT_SCRIPT,
    "convert track.csv --resample 30 -o out.csv": None,
    "plot track.csv --panels euler,quat -o out.png": PLOT_SCRIPT,
    "plot track.csv -o out.png": None,
}


def measure(arguments: list[str], folder: str) -> tuple[float, float]:
    """Processor seconds and peak megabytes of a Python process."""
    process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {' '.join(arguments)}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    sizes = parser.parse_args().rows
    for rows in sizes:
        with tempfile.TemporaryDirectory() as folder:
            simulate = f"simulate handheld --rate {RATE_HZ} --duration {rows / RATE_HZ}"
            files = f"--precision 9 -o {os.devnull} --truth track.csv"
            measure(["-m", "imuq", *simulate.split(), *files.split()], folder)
            print(f"{rows:,} rows")
            for command, script in JOBS.items():
                seconds, megabytes = measure(["-m", "imuq", *command.split()], folder)
                line = f"  {command:<56}{seconds:6.1f} s {megabytes:4.0f} MB"
                if script and rows == sizes[0]:
                    theirs, memory = measure(["-c", script], folder)
                    line += f"   script: {theirs / seconds:.1f} times as long, {memory:.0f} MB"
                print(line, flush=True)


if __name__ == "__main__":
    main()
