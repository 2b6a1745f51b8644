"""A EuRoC MAV log against its ground truth, with and without the bias that the truth gives.

    python -m benchmarks.euroc IMU_CSV GROUNDTRUTH_CSV

In a EuRoC sequence they are mav0/imu0/data.csv and mav0/state_groundtruth_estimate0/data.csv.
"""

import argparse
import json
import subprocess
import sys

import pandas as pd

PARTS = ("total", "heading", "inclination")


def imuq(*arguments, stdin=None):
    command = [sys.executable, "-m", "imuq", *arguments]
    done = subprocess.run(command, input=stdin, capture_output=True, check=False)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return done.stdout


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("log")
    parser.add_argument("truth")
    given = parser.parse_args()
    bias = ",".join(f"{rate:.6f}" for rate in pd.read_csv(given.truth).filter(like="b_w_").mean())
    print("| Options |", " | ".join(f"{part}, RMS" for part in PARTS), "| total, final |")
    print("|---" * (len(PARTS) + 2) + "|")
    for options in [], [f"--bias={bias}"], [f"--bias={bias}", "--method=rk4"]:
        track = imuq("integrate", given.log, "-o", "-", *options)
        errors = json.loads(imuq("compare", "-", given.truth, "--json", stdin=track))
        figures = [*(errors[part]["rms_deg"] for part in PARTS), errors["total"]["final_deg"]]
        name = f"`{' '.join(options)}`" if options else "none"
        print(f"| {name} |", " | ".join(f"{figure:.2f}°" for figure in figures), "|")


if __name__ == "__main__":
    main()
