"""Rates between samples, for the rules that read samples as instantaneous values."""

import numpy as np

from imuq.blocks import Floats, Integers

MAX_NOISE_GAIN = 1.25
"""Noise of a step's mean rate over a sample's: 0.8 mid-log, and 1.23 for six points at an end."""


def rates_within(
    dt: Floats, rates: Floats, points: int, nodes: Floats, quadrature: Floats
) -> Floats:
    """The (nodes, 3, n) rates at the given parts of each step, from a polynomial.

    The polynomial goes through up to `points` samples around the step, and never across a gap or a
    step that is not forward. It loses points, down to a straight line, until the step's mean rate
    (the sum over nodes with weights `quadrature`) has no more noise than MAX_NOISE_GAIN allows.
    """
    before = np.roll(rates, 1, axis=1)
    result = before + nodes[:, None, None] * (rates - before)
    first, stop = _unbroken_runs(dt)
    waiting = dt > 0
    waiting[0] = False
    for width in range(points, 2, -1):
        steps = np.flatnonzero(waiting & (stop - first >= width))
        if not len(steps):
            continue
        leftmost = np.clip(steps - (width + 1) // 2, first[steps], stop[steps] - width)
        stencil = leftmost + np.arange(width)[:, None]
        weights = _lagrange(_positions(dt, stencil, steps), nodes)
        mean_weights = np.einsum("j,jwn->wn", quadrature, weights)
        calm = np.einsum("wn,wn->n", mean_weights, mean_weights) <= MAX_NOISE_GAIN**2
        values = np.einsum("jwn,iwn->jin", weights, rates.take(stencil, axis=1))
        result[:, :, steps[calm]] = values[:, :, calm]
        waiting[steps[calm]] = False
    return result


def _unbroken_runs(dt: Floats) -> tuple[Integers, Integers]:
    """For each sample, the first of its run of rising times, and the first of the next run."""
    bounds = np.concatenate([[0], np.flatnonzero(dt[1:] <= 0) + 1, [len(dt)]])
    lengths = np.diff(bounds)
    return np.repeat(bounds[:-1], lengths), np.repeat(bounds[1:], lengths)


def _positions(dt: Floats, stencil: Integers, steps: Integers) -> Floats:
    """The stencils' times, on a scale where each one's step runs from 0 to 1."""
    times = np.zeros(stencil.shape)
    for row in range(1, len(stencil)):
        times[row] = times[row - 1] + dt[stencil[row]]
    return (times - times[steps - 1 - stencil[0], np.arange(len(steps))]) / dt[steps]


def _lagrange(positions: Floats, nodes: Floats) -> Floats:
    """The (nodes, width, n) weights of the samples. No node may lie on a sample."""
    distances = nodes[:, None, None] - positions
    spreads = np.ones_like(positions)
    with np.errstate(all="ignore"):  # Stamps too close to tell apart fail the test of noise.
        for row, position in enumerate(positions):
            apart = positions - position
            apart[row] = 1.0
            spreads *= apart
        return distances.prod(axis=1, keepdims=True) / (distances * spreads)
