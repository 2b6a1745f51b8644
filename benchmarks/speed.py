"""imuq beside its peers, on simulated logs. Linux only.

    python -m benchmarks.speed [--repeats 5] [scripts] [logs] [growth] [arrays] [updates]

Times are medians of the wall clock, for the whole process unless they are of arrays, and the
programs run alternately. `growth` needs 3 GB in the temporary folder.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

MILLION = 1_000_000
FEWER_ROWS = 50_000
SCRIPTS = Path(__file__).with_name("scripts.py")
INTEGRATE = "-m imuq integrate {} -o out"


def run(command, folder):
    """Seconds and peak MB. A child's peak starts at its parent's, so this one must stay small."""
    Path(folder, "out").unlink(missing_ok=True)
    arguments = [
        sys.executable,
        *(word.replace("SCRIPTS", str(SCRIPTS)) for word in command.split()),
    ]
    began = time.perf_counter()
    process = subprocess.Popen(
        arguments, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {command}")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


def in_turns(commands, folder, repeats):
    rounds = [[run(command, folder) for command in commands] for _ in range(repeats)]
    return [tuple(map(median, zip(*runs, strict=True))) for runs in zip(*rounds, strict=True)]


def log(folder, rows, kind="clean"):
    name = f"{kind}-{rows}.csv"
    if not (path := Path(folder, name)).exists():
        subprocess.run([sys.executable, "-m", "benchmarks.logs", str(rows), path, kind], check=True)
    return name


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|---" + "|--:" * (len(cells) - 1) + "|")


def shown(result):
    return "{:.2f} s, {:.0f} MB".format(*result)


def scripts(folder, repeats):
    heading("Script", "Rows", "Script", "imuq", "imuq is faster by")
    for title, script, rows in (
        ("pandas + numpy-quaternion", "pandas", MILLION),
        ("polars + numpy-quaternion", "polars", MILLION),
        ("the same, with scipy installed", "polars-scipy", MILLION),
        ("pandas + ahrs", "ahrs", FEWER_ROWS),
        ("pandas + scikit-kinematics", "skinematics", FEWER_ROWS),
    ):
        name = log(folder, rows)
        commands = f"SCRIPTS {script} {name} out", INTEGRATE.format(name)
        theirs, ours = in_turns(commands, folder, repeats)
        row(title, f"{rows:,}", shown(theirs), shown(ours), f"{theirs[0] / ours[0]:.2f}")


def logs(folder, repeats):
    kinds = {
        "clean": "six decimals",
        "bad": "one bad row in a thousand",
        "commas": "decimal commas",
        "digits": "all 17 digits",
        "exponents": "exponents",
    }
    commands = [INTEGRATE.format(log(folder, MILLION, kind)) for kind in kinds]
    results = in_turns(commands, folder, repeats)
    heading("A million rows with", "imuq", "Time over the first")
    for title, result in zip(kinds.values(), results, strict=True):
        row(title, shown(result), f"{result[0] / results[0][0]:.2f}")


def growth(folder, _):
    sizes = [log(folder, rows) for rows in (MILLION, 10 * MILLION)]
    for name in sizes:
        run(f"-m imuq integrate {name} -o track-{name}", folder)
    heading("Command", "1 million rows", "10 million rows", "Time", "Memory")
    for command in (
        "integrate {} -o out",
        "integrate {} --bias auto -o out",
        "integrate {} --fuse 6d -o out",
        "integrate {} --fuse 6d --smooth -o out",
        "inspect {}",
        "convert track-{} --to euler -o out",
        "plot track-{} -o out.png",
    ):
        small, large = (run("-m imuq " + command.format(name), folder) for name in sizes)
        title = command.partition(" -o")[0].replace(" track-{}", "").replace(" {}", "")
        ratios = (f"×{after / before:.2f}" for before, after in zip(small, large, strict=True))
        row(f"`{title}`", shown(small), shown(large), *ratios)


def arrays(_, repeats):
    import numpy as np
    import quaternion
    from vqf import VQF

    import imuq
    from benchmarks.logs import SENSOR
    from imuq.simulation import HANDHELD, simulate

    log, _ = simulate(HANDHELD, (MILLION - 1) / SENSOR.rate, SENSOR)
    t, gyro, accel, mag = map(np.ascontiguousarray, (log.t, log.gyro, log.accel, log.mag))

    samples = imuq.Samples(t, gyro=gyro)

    def accumulate():
        steps = quaternion.from_rotation_vector(gyro * np.diff(t, prepend=t[0])[:, None])
        return np.multiply.accumulate(steps)

    def seconds(call):
        began = time.perf_counter()
        call()
        return time.perf_counter() - began

    heading("Million samples a second, in memory", "Peer", "imuq", "imuq over the peer")
    for title, multiple, *calls in (
        ("`integrate(gyro, t)`; numpy-quaternion", 4, accumulate, lambda: imuq.integrate(gyro, t)),
        ("`integrate(samples)`", 4, accumulate, lambda: imuq.integrate(samples)),
        (
            '`fuse="9d"`; vqf',
            1,
            lambda: VQF(1 / SENSOR.rate).updateBatch(gyro, accel, mag),
            lambda: imuq.integrate(gyro, t, accel=accel, mag=mag, fuse="9d"),
        ),
    ):
        rounds = [list(map(seconds, calls)) for _ in range(multiple * repeats)]
        theirs, ours = map(median, zip(*rounds, strict=True))
        row(title, f"{1 / theirs:.3g}", f"{1 / ours:.3g}", f"{theirs / ours:.2f}")


def updates(_, repeats):
    from vqf import VQF

    import imuq
    from benchmarks.logs import SENSOR
    from imuq.simulation import HANDHELD, simulate

    log, _ = simulate(HANDHELD, 25, SENSOR)
    samples = [(t, g.copy(), a.copy()) for t, g, a in zip(log.t, log.gyro, log.accel, strict=True)]

    def vqf_update():
        peer = VQF(1 / SENSOR.rate)
        return lambda _, gyro, accel: (peer.update(gyro, accel), peer.getQuat6D())

    def microseconds(update):
        began = time.perf_counter()
        for sample in samples:
            update(*sample)
        return (time.perf_counter() - began) / len(samples) * 1e6

    heading("One sample at a time", "vqf's `update`", "imuq", "imuq over the peer")
    for title, options in ("`Integrator()`", {}), ('`Integrator(fuse="6d")`', {"fuse": "6d"}):
        rounds = [
            (microseconds(vqf_update()), microseconds(imuq.Integrator(**options).update))
            for _ in range(repeats)
        ]
        theirs, ours = map(median, zip(*rounds, strict=True))
        row(title, f"{theirs:.1f} µs", f"{ours:.0f} µs", f"×{ours / theirs:.0f}")


PARTS = {part.__name__: part for part in (scripts, logs, growth, arrays, updates)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; default: all")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()}")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Installed packages have their byte code.
    with tempfile.TemporaryDirectory() as folder:
        for name, part in PARTS.items():
            if name in (options.parts or PARTS):
                part(folder, options.repeats)


if __name__ == "__main__":
    main()
