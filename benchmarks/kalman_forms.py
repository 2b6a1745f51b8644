"""Three textbook forms of the attitude Kalman filter, on the same simulated runs.

    python -m benchmarks.kalman_forms

Each estimates the attitude and the gyro's bias from a gyro and the directions of gravity and of
the magnetic field, and has the exact noise model. They differ only in how they treat the attitude.
Arrays hold one run to a row.
"""

from dataclasses import dataclass

import numpy as np

from imuq.rotation import (
    angle_between,
    conjugate,
    from_gibbs,
    from_rotvec,
    multiply,
    normalize,
    rotate,
    to_gibbs,
    to_matrix,
    to_rotvec,
)
from imuq.simulation import HANDHELD
from imuq.simulation.sensor import MAGNETIC_FIELD

RUNS, SECONDS, STEP = 500, 60.0, 0.1
GYRO_NOISE, BIAS_WALK, START_BIAS = np.radians([0.01, 0.002, 0.5])
"""rad/s/√Hz, rad/s/√s and rad/s."""
DIRECTIONS = normalize([[0.0, 0.0, 1.0], MAGNETIC_FIELD])
DIRECTION_NOISE = 0.03
"""Of each component of a measured unit vector."""
STARTS = 2, 20, 60
"""1-sigma of the first attitude's error about each axis in degrees, also the filters' prior."""
SETTLED_SECONDS = 10.0
CHI_SQUARE_95 = 7.815
"""With three degrees of freedom."""


def transpose(matrices):
    return matrices.swapaxes(-1, -2)


def skew(v):
    """[v]×, for which [v]× u = v × u."""
    return np.cross(np.eye(3), v[..., None, :])


def right_jacobian(v):
    """J, for which exp(v + δ) = exp(v) exp(J δ)."""
    angle, cross = np.linalg.norm(v, axis=-1)[..., None, None].clip(1e-6), skew(v)
    first, second = np.sinc(angle / np.pi / 2) ** 2 / 2, (angle - np.sin(angle)) / angle**3
    return np.eye(3) - first * cross + second * cross @ cross


def tangent(q):
    """The (4, 3) derivative of q exp(θ) by θ."""
    return transpose(multiply(q[:, None], np.eye(4)[1:])) / 2


def with_bias(attitude_part):
    """A matrix on the attitude's part of the state, extended to leave the bias as it is."""
    runs, rows, columns = attitude_part.shape
    whole = np.zeros((runs, rows + 3, columns + 3))
    whole[:, :rows, :columns], whole[:, rows:, columns:] = attitude_part, np.eye(3)
    return whole


class Multiplicative:
    """The truth is q δq(a), and the filter runs on a, twice the error's Gibbs vector."""

    def coordinates(self, q):
        """The derivative of the filter's attitude coordinates by a small body rotation."""
        return np.tile(np.eye(3), (len(q), 1, 1))

    def transition(self, step):
        """What the step q ← q step does to those coordinates."""
        return transpose(to_matrix(step))

    def sensitivity(self, q, direction):
        """The derivative of q* v q by them."""
        return skew(rotate(conjugate(q), direction))

    def correct(self, q, change):
        """The corrected attitude, and what the correction does to the coordinates."""
        gibbs = change / 2
        reset = (np.eye(3) - skew(gibbs)) / (1 + (gibbs**2).sum(axis=1))[:, None, None]
        return multiply(q, from_gibbs(gibbs)), reset

    def error(self, q, truth):
        """The truth as three numbers, and their derivative by the coordinates."""
        return 2 * to_gibbs(multiply(conjugate(q), truth)), self.coordinates(q)


class Manifold(Multiplicative):
    """The truth is q ⊞ θ = q exp(θ), and the error is truth ⊟ q = log(q* truth)."""

    def correct(self, q, change):
        return multiply(q, from_rotvec(change)), right_jacobian(change)

    def error(self, q, truth):
        return to_rotvec(multiply(conjugate(q), truth)), self.coordinates(q)


class Additive:
    """The quaternion's four numbers are states like any other. Each update is renormalized."""

    def coordinates(self, q):
        return tangent(q)

    def transition(self, step):
        return transpose(multiply(np.eye(4), step[:, None]))

    def sensitivity(self, q, direction):
        turned = multiply(np.append(0.0, direction), q)
        return 2 * transpose(multiply(conjugate(np.eye(4)), turned[:, None])[..., 1:])

    def correct(self, q, change):
        return normalize(q + change), np.tile(np.eye(4), (len(q), 1, 1))

    def error(self, q, truth):
        return to_rotvec(multiply(conjugate(q), truth)), 4 * transpose(tangent(q))


class AdditiveUnitMeasurement(Additive):
    """The measurements are modelled on q / |q|, so the quaternion's norm is unobservable."""

    def sensitivity(self, q, direction):
        return super().sensitivity(q, direction) @ (np.eye(4) - q[:, :, None] * q[:, None])


class AdditiveProjected(Additive):
    """The covariance goes through the renormalization too, by its derivative."""

    def correct(self, q, change):
        unit, norm = normalize(q + change), np.linalg.norm(q + change, axis=1)
        return unit, (np.eye(4) - unit[:, :, None] * unit[:, None]) / norm[:, None, None]


FORMS = {
    "Additive, renormalized": Additive(),
    "… with measurements modelled on the unit quaternion": AdditiveUnitMeasurement(),
    "… with the covariance renormalized too": AdditiveProjected(),
    "Multiplicative, Gibbs vector": Multiplicative(),
    "On the manifold, ⊞ and ⊟": Manifold(),
}


class Filter:
    """The extended Kalman filter that all the forms share."""

    def __init__(self, form, q, start_sigma):
        self.form, self.q, self.bias = form, q, np.zeros((len(q), 3))
        lift = with_bias(form.coordinates(q))
        self.covariance = lift * np.repeat([start_sigma, START_BIAS], 3) ** 2 @ transpose(lift)

    def predict(self, gyro):
        rotvec = (gyro - self.bias) * STEP
        self.q = multiply(self.q, step := from_rotvec(rotvec))
        by_rotvec = self.form.coordinates(self.q) @ right_jacobian(rotvec)
        transition, noise = with_bias(self.form.transition(step)), with_bias(by_rotvec)
        transition[:, :-3, -3:] = -STEP * by_rotvec
        added = noise * STEP * np.repeat([GYRO_NOISE, BIAS_WALK], 3) ** 2 @ transpose(noise)
        self.covariance = transition @ self.covariance @ transpose(transition) + added

    def update(self, measured):
        residual = measured - rotate(conjugate(self.q)[:, None], DIRECTIONS)
        jacobian = np.concatenate([self.form.sensitivity(self.q, v) for v in DIRECTIONS], axis=1)
        jacobian = np.pad(jacobian, [(0, 0), (0, 0), (0, 3)])
        shared = jacobian @ self.covariance
        innovation = shared @ transpose(jacobian) + DIRECTION_NOISE**2 * np.eye(6)
        gain = transpose(np.linalg.solve(innovation, shared))
        change = (gain @ residual.reshape(-1, 6, 1))[:, :, 0]
        self.bias = self.bias + change[:, -3:]
        self.q, reset = self.form.correct(self.q, change[:, :-3])
        kept = np.eye(change.shape[1]) - gain @ jacobian  # Joseph's form.
        updated = kept @ self.covariance @ transpose(kept)
        updated += DIRECTION_NOISE**2 * gain @ transpose(gain)
        self.covariance = with_bias(reset) @ updated @ transpose(with_bias(reset))

    def nees(self, truth):
        """The attitude's normalized estimation error squared, eᵀ P⁻¹ e."""
        error, down = self.form.error(self.q, truth)
        covariance = down @ self.covariance[:, :-3, :-3] @ transpose(down)
        return (error * np.linalg.solve(covariance, error[:, :, None])[:, :, 0]).sum(axis=1)


@dataclass(frozen=True)
class Outcome:
    """Over all runs, from SETTLED_SECONDS on."""

    rms_degrees: float
    within: float
    """The fraction of errors within the filter's 95 % ellipsoid."""


def trial(form, start_sigma, runs=RUNS, seconds=SECONDS):
    """Run one form. The seed is fixed, so every form gets the same noise."""
    random = np.random.default_rng(0)
    t = np.arange(0, seconds + STEP / 2, STEP)
    truth = HANDHELD.attitude(t)
    rates = to_rotvec(multiply(conjugate(truth[:-1]), truth[1:])) / STEP
    bias = random.normal(0, START_BIAS, (runs, 3))
    start = multiply(truth[0], from_rotvec(random.normal(0, start_sigma, (runs, 3))))
    kalman, scores = Filter(form, start, start_sigma), []
    for now, attitude, rate in zip(t[1:], truth[1:], rates, strict=True):
        kalman.predict(rate + bias + random.normal(0, GYRO_NOISE / np.sqrt(STEP), bias.shape))
        bias += random.normal(0, BIAS_WALK * np.sqrt(STEP), bias.shape)
        noise = random.normal(0, DIRECTION_NOISE, (runs, *DIRECTIONS.shape))
        kalman.update(rotate(conjugate(attitude), DIRECTIONS) + noise)
        if now >= SETTLED_SECONDS:
            scores.append([np.degrees(angle_between(kalman.q, attitude)), kalman.nees(attitude)])
    degrees, nees = np.swapaxes(scores, 0, 1)
    return Outcome(np.sqrt(np.mean(degrees**2)), np.mean(nees < CHI_SQUARE_95))


def main():
    print("RMS error, and the share of errors within the filter's own 95 % bound\n")
    print("| Form |", " | ".join(f"Start off by {start}°" for start in STARTS), "|")
    print("|---|" + "--:|" * len(STARTS))
    for name, form in FORMS.items():
        outcomes = (trial(form, np.radians(start)) for start in STARTS)
        cells = (f"{found.rms_degrees:.2f}°, {found.within:.0%}" for found in outcomes)
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
