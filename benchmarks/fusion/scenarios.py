"""imuq and VQF on simulated hands, cars, drones and falls, and imuq over a whole day.

    python -m benchmarks.fusion.scenarios [--seeds 3] [--hours 24]

Each seed draws another sensor, with errors of a consumer IMU's size.
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.fusion.scoring import (
    MODES,
    coverage,
    errors,
    print_coverage,
    print_table,
    rms,
    score,
    with_imuq,
    with_vqf,
)
from benchmarks.vehicles import CAR, DRONE, FLICK, ROAD, ROTORS, TOSS, Shaken
from imuq.integrators.kalman import Fusion
from imuq.options import TrackSettings
from imuq.report import Report
from imuq.simulation import HANDHELD, Motion, Sensor, simulate, stream
from imuq.stream import Mark


def consumer_imu(seed, **changes):
    random = np.random.default_rng(seed)
    sensor = Sensor(
        rate=200,
        averaging=True,
        noise=np.radians(0.01),
        bias=tuple(np.radians(random.normal(0, 0.5, 3))),
        bias_walk=np.radians(0.002),
        scale=tuple(random.normal(0, 0.004, 3)),
        misalignment=tuple(random.normal(0, 0.002, 3)),
        accel_noise=0.003,
        mag_noise=0.05,
    )
    return replace(sensor, **changes)


@dataclass(frozen=True)
class Scenario:
    motion: Motion
    end: float
    start: float = 0.0
    """The second of the motion at which the log begins."""
    scored_from: float = 0.0
    gyro_range: float = np.inf
    """°/s."""
    marked: bool = True
    """Whether clipped rows are marked, as they are when a log's flat tops are found."""

    def simulate(self, seed):
        """The samples, the rows that are scored and their true attitude."""
        limit = np.radians(self.gyro_range)
        samples, truth = simulate(self.motion, self.end, consumer_imu(seed, clip=limit), seed)
        offset = np.random.default_rng([seed, 1]).normal(0, 0.03, 3)
        samples = replace(samples, accel=samples.accel + offset)
        if self.marked:
            samples = samples.mark(Mark.CLIPPED, (np.abs(samples.gyro) >= limit).any(axis=1))
        logged = samples.t >= self.start
        scored = samples.t[logged] >= self.scored_from
        return samples.take(logged), scored, truth.q[logged][scored]


SCENARIOS = {
    "hand": Scenario(HANDHELD, 120),
    "hand, from mid-motion": Scenario(HANDHELD, 120, start=7),
    "car": Scenario(CAR, 180),
    "car, shaken throughout": Scenario(Shaken(CAR, *ROAD), 180),
    "car, shaken, from mid-acceleration": Scenario(Shaken(CAR, *ROAD), 180, start=15),
    "car, shaken, from mid-turn": Scenario(Shaken(CAR, *ROAD), 180, start=80),
    "drone": Scenario(DRONE, 120),
    "drone, shaken throughout": Scenario(Shaken(DRONE, *ROTORS), 120),
    "drone, shaken, from mid-flight": Scenario(Shaken(DRONE, *ROTORS), 120, start=42),
    "free fall": Scenario(TOSS, 30, scored_from=9),
    "start in free fall": Scenario(TOSS, 30, start=11, scored_from=14),
    "clipping": Scenario(FLICK, 40, scored_from=10, gyro_range=250),
    "clipping, not marked": Scenario(FLICK, 40, scored_from=10, gyro_range=250, marked=False),
}


def measure(scenario, seed):
    """imuq's and VQF's score in each mode, and the coverage of imuq's uncertainty in 9d."""
    samples, scored, truth = scenario.simulate(seed)
    scores, coverages = [], []
    for fuse, smoothed in MODES.values():
        track = with_imuq(samples, fuse, smoothed).take(scored)
        theirs = with_vqf(samples, fuse, smoothed)[scored]
        scores.append([score(q, truth, fuse) for q in (track.q, theirs)])
        if fuse == "9d":
            coverages.append(coverage(track.q, track.sigma, truth))
    return scores, coverages


def long_run(hours, fuse):
    """The RMS error of the first, the worst and the last hour."""
    fusion = Fusion(TrackSettings(fuse=fuse, uncertainty=True), Report())
    sensor = consumer_imu(0, rate=50)
    hourly = []
    for samples, truth in stream(HANDHELD, 3600 * hours - 1, sensor, rows=3600 * 50):
        (track,) = fusion.push(samples)
        if not np.isfinite(track.sigma).all():
            raise ArithmeticError("the uncertainty is not finite")
        hourly.append(rms(errors(track.q, truth.q)[0 if fuse == "6d" else 2]))
    return hourly[0], np.max(hourly), hourly[-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--hours", type=int, default=24)
    arguments = parser.parse_args()
    rows, coverages = [], {}
    for name, scenario in SCENARIOS.items():
        results = [measure(scenario, seed) for seed in range(arguments.seeds)]
        scores, coverages[name] = (np.mean(part, axis=0) for part in zip(*results, strict=True))
        rows.append([name, *("{:.2f}° / {:.2f}°".format(*pair) for pair in scores)])
    print_table(["RMS error, imuq / VQF", *MODES], rows)
    print_coverage(
        {f"{name}, 9d": both[0] for name, both in coverages.items()}
        | {"mean of all, 9d smoothed": np.mean([both[1] for both in coverages.values()], axis=0)}
    )
    if hours := arguments.hours:
        print_table(
            [f"{hours} hours by hand at 50 Hz", "first hour", "worst hour", "last hour"],
            [
                [mode, *(f"{value:.2f}°" for value in long_run(hours, fuse))]
                for mode, (fuse, smoothed) in MODES.items()
                if not smoothed
            ],
        )


if __name__ == "__main__":
    main()
