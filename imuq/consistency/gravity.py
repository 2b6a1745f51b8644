"""Gravity and the magnetic field as witnesses to how a gyro is to be read.

Turn an accelerometer's readings back by what the gyro measured, and average them over a second:
the body's own accelerations cancel and gravity is left. It stays put only if the gyro was read
rightly, so a reading is scored by how far gravity then wanders.

Ignoring the gyro is the reading to beat, and never a rival. The force on a multirotor or a banked
aircraft stays put in the body however that turns, and proves nothing against its gyro.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations, product
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from imuq.consistency.windows import PROBES, Spans, sway
from imuq.rotation import from_rotvec, to_matrix
from imuq.rotation.algebra import cross, length
from imuq.stream import Floats, Integers, Mask
from imuq.units import DEGREE

AS_READ = np.eye(3)
MAPS = np.array(
    [
        AS_READ[list(order)] * np.array(signs)[:, None]
        for order, signs in product(permutations(range(3)), product((1, -1), repeat=3))
    ]
)
MAPS = MAPS[np.argsort(np.abs(MAPS - AS_READ).sum(axis=(1, 2)), kind="stable")]
"""All 48 signed permutations, the nearest to no change first."""

NOISE_FLOOR = 1.5 * DEGREE
"""Wander that noise and a usual bias cause anyway."""
SHAKE_FLOOR = 0.2
"""And this share of the changes in the force's size, which are no turn."""
TURN_FLOOR = 0.1
"""And this share of the turn itself, by errors of scale and timing."""
KEPT_SIZE = 0.9
"""A wrong reading smears the vector out. A mean below this share of its size counts as wander."""
LOST_SIZE = 0.9
LEAST_SWING = 0.12
"""Wander that any vehicle's accelerations may cause, rad."""
FAST_SPIN = 1.5 * math.pi
"""In a span, rad."""
LEAST_POSE_CHANGE, ROLLING = 10 * DEGREE, 25 * DEGREE
"""A swing about one pose feels like a swing of another size, so it cannot show a scale. Up a mast,
even a slow roll feels up to three times as wide."""
EXPLAINED = 0.35
"""A reading that leaves only this share of the wander is not wrong by a factor of 2."""
TOLL = 0.25
"""Taken from a rival's gain in each span, so that only a lasting advantage adds up."""
CONVINCING = 4.0
"""A gain is the log of a ratio of wanders, summed over spans."""
SCALE_TOLERANCE = 1.45
"""Accelerations bias a fit by tens of percent; a wrong range or unit is 2 times or more."""
CLEAR_LEAD = 4.0
"""The gain on the next best axes without which a map is not advised."""
CLEAREST = 24
"""Rivals are proposed on so many spans, and the best few are then scored on all."""


def axes_name(matrix: Floats) -> str:
    """A signed permutation, as `--axes` takes it."""
    return ",".join(("-" if row.sum() < 0 else "") + "xyz"[np.abs(row).argmax()] for row in matrix)


@dataclass(frozen=True, eq=False)
class Witness:
    """A vector that is fixed in the world, as the body saw it through some spans."""

    rows: Integers
    """Which of the spans."""
    gyro: Floats
    dt: Floats
    vectors: Floats
    """(n, ticks, 3), of about unit size."""

    @classmethod
    def of(cls, spans: Spans, readings: Floats, size: float) -> Self | None:
        """From the spans in which the readings are not far from `size`, as they are in a fall."""
        sizes = length(readings).mean(axis=(1, 2))
        clipped = (spans.force_peak > 1.9 * size) & (readings is spans.accel)
        rows = np.flatnonzero((sizes > 0.7 * size) & (sizes < 2.5 * size) & ~clipped)
        if not len(rows):
            return None
        return cls(rows, spans.gyro[rows], spans.dt[rows], readings[rows] / size)

    def take(self, rows: Integers) -> Self:
        return type(self)(self.rows[rows], self.gyro[rows], self.dt[rows], self.vectors[rows])

    def less(self, bias: Floats) -> Self:
        return replace(self, gyro=self.gyro - bias)

    def halves(self, matrices: Floats) -> Floats:
        """The vector's means before and after the middle, as seen there: (2, 3, matrices, n)."""
        ticks = self.dt.shape[1] // 2
        weights = _hann(ticks)
        # The ticks of both halves run towards the middle, so the later one's run backwards.
        turns = (self.gyro * self.dt[..., None] / 2).T
        turns = np.stack([turns[:, :ticks], -turns[:, : ticks - 1 : -1]], axis=2)
        turns[:, :-1] += turns[:, 1:].copy()
        vectors = np.stack([self.vectors.T[:, :ticks], self.vectors.T[:, : ticks - 1 : -1]], axis=2)
        weighted = (vectors * weights[:, None, None]).astype(np.float32)[:, :, None]

        maps = matrices.transpose(1, 0, 2).reshape(-1, 3)
        total: NDArray[Any] = np.zeros((3, len(matrices), *turns.shape[2:]), np.float32)
        for tick in range(ticks):
            turn = (maps @ turns[:, tick].reshape(3, -1)).clip(-1e6, 1e6).astype(np.float32)
            total = _seen_after(turn.reshape(total.shape), total + weighted[:, tick])
        return np.moveaxis(total, 2, 0).astype(np.float64)

    @cached_property
    def _unturned(self) -> Floats:
        ticks = self.dt.shape[1] // 2
        weights = _hann(ticks)
        return (weights @ self.vectors.reshape(-1, 2, ticks, 3)).transpose(1, 2, 0)[:, :, None]

    @cached_property
    def _shake(self) -> Floats:
        return length(self.vectors)[..., 0].std(axis=1)

    @cached_property
    def floor(self) -> Floats:
        """For each span, the wander that is left even when the gyro is read rightly."""
        turn = np.linalg.norm(self._unturned[1] - self._unturned[0], axis=0)[0]
        return np.sqrt(NOISE_FLOOR**2 + (SHAKE_FLOOR * self._shake) ** 2 + (TURN_FLOOR * turn) ** 2)

    @cached_property
    def ignored(self) -> Floats:
        """The wander in each span when the gyro is ignored."""
        return self.wander_of(self._unturned)[0]

    @cached_property
    def _as_read(self) -> Floats:
        return self.halves(AS_READ[None])

    @cached_property
    def as_read(self) -> Floats:
        """The wander in each span when the gyro is taken as it is."""
        return self.wander_of(self._as_read)[0]

    @property
    def kept(self) -> Floats:
        """The size of the vector's mean in each span, when the gyro is taken as it is."""
        return np.linalg.norm(self._as_read.mean(axis=0), axis=0)[0]

    @property
    def as_read_gain(self) -> float:
        """How well the gyro as it is explains the vector's moves."""
        return self._gain(self.as_read)

    @property
    def has_room(self) -> bool:
        """Whether some other reading could do much better in most spans."""
        return bool(np.median(self.as_read / self.floor) > 2.5)

    def _gain(self, wander: Floats) -> float:
        return _best_run(_tolled(np.log(self.ignored / wander), self.ignored > 2 * self.floor))[0]

    def wander(self, matrices: Floats) -> Floats:
        """For each (3, 3) matrix that might give true rates, each span's wander in radians."""
        return self._unspun(self.wander_of(self.halves(matrices)), matrices)

    def _unspun(self, wander: Floats, matrices: Floats) -> Floats:
        """A fast spin about the vertical averages any sideways force away, and earns nothing."""
        moments = (self.vectors * self.dt[..., None]).swapaxes(1, 2) @ self.gyro
        spins = np.abs(matrices.reshape(-1, 9) @ moments.reshape(-1, 9).T)
        return np.where(spins > FAST_SPIN, np.maximum(wander, self.ignored), wander)

    def wander_of(self, halves: Floats) -> Floats:
        before, after = halves
        lost = np.maximum(KEPT_SIZE - np.linalg.norm(before + after, axis=0) / 2, 0.0)
        return np.sqrt(np.sum((after - before) ** 2, axis=0) + lost**2 + self.floor**2)

    def excess(self, wander: Floats) -> Floats:
        """The log of the wander over what accelerations could cause, given the force's size."""
        sizes = length(self.vectors).mean(axis=(1, 2))
        sideways = np.sqrt(np.maximum(np.maximum(sizes, np.median(sizes)) ** 2 - 1, 0))
        # A sideways force changes as the body turns or rocks. A full swing is twice as wide as
        # the force, and twice that allows for an accelerometer that reads low.
        change = 1.5 * length(self.gyro.mean(axis=1))[:, 0] + 12 * sway(self.gyro)
        return np.log(np.maximum(wander / (LEAST_SWING + np.minimum(change, 4) * sideways), 1))

    @property
    def lost(self) -> Mask:
        """The spans in which the gyro as it is loses the vector."""
        return self._lost(self._as_read)[0]

    def _lost(self, halves: Floats) -> Mask:
        """To lose gravity is to claim a fall of seconds, under the force of a body at rest."""
        kept, unturned = (np.linalg.norm(h.mean(axis=0), axis=0) for h in (halves, self._unturned))
        calm = (unturned > (1 + LOST_SIZE) / 2) & (self.floor < 4 * NOISE_FLOOR)
        return calm & (kept < LOST_SIZE - NOISE_FLOOR - self._shake)

    def support(self, scales: Floats) -> tuple[Floats, Floats]:
        """For each scale, its gain on ignoring the gyro, and how often it loses the vector.

        That is a share of the spans in which it claims a large tilt.
        """
        halves = self.halves(matrices := scales[:, None, None] * AS_READ)
        wander = self._unspun(self.wander_of(halves), matrices)
        claims = np.count_nonzero(wander > 3 * LEAST_SWING, axis=1)
        share = (np.count_nonzero(self._lost(halves), axis=1) - 1) / (claims + 1)
        return np.array(list(map(self._gain, wander))), share


def _hann(ticks: int) -> Floats:
    """Weights for a mean that fades in and out."""
    return np.sin(np.pi * (np.arange(ticks) + 0.5) / ticks) ** 2 * (2 / ticks)


def _seen_after(turn: NDArray[Any], vector: NDArray[Any]) -> Floats:
    """A fixed (3, ...) vector as a body sees it after a turn, by way of its Gibbs vector."""
    angle = np.sqrt(np.sum(turn * turn, axis=0)) + 1e-12
    tangent = np.tan(angle / 2)
    gibbs = turn * (tangent / angle)
    once = cross(vector, gibbs)
    return vector + (once + cross(once, gibbs)) * (2 / (1 + tangent * tangent))


def _tolled(gains: Floats, telling: Mask) -> Floats:
    """Spans in which there was nothing to gain count neither way."""
    return np.where(telling, np.maximum(gains, -1) - TOLL, 0.0)


@dataclass(frozen=True, eq=False)
class Rival:
    """Another reading of the gyro, under which the witness stays put where it did not."""

    axes: Floats
    scale: float
    part: tuple[int, int] | None = None
    """The first and last span in which it is the better, if it is the worse in others."""
    sure: bool = True
    """False if other axes would do as well."""

    @property
    def matrix(self) -> Floats:
        return self.scale * self.axes


_LADDER = 2.0 ** (np.setdiff1d(np.arange(-42, 37), [-1, 0, 1]) / 3)
_FINE = 1.025 ** np.arange(-14, 15)
_RIVALS = np.concatenate([MAPS[1:], DEGREE * MAPS, MAPS / DEGREE, _LADDER[:, None, None] * AS_READ])
_TWICE_WRONG = np.concatenate([scale * MAPS[1:] for scale in (1 / 2, 2, 1 / 4, 4)])


def best_rival(witness: Witness) -> Rival | None:
    """The other scale or axes that gain most, over the whole log or one part of it."""
    rival = _rival_that_explains(witness, _RIVALS, CONVINCING)
    if rival and not rival.part:  # A wrong scale may have hidden wrong axes, or the reverse.
        mended = replace(witness, gyro=witness.gyro @ rival.matrix.T)
        further = _rival_that_explains(mended, _RIVALS, CONVINCING)
        if further and not further.part:
            return Rival(further.axes @ rival.axes, further.scale * rival.scale)
    if not rival and witness.as_read_gain < CONVINCING:
        rival = _rival_that_explains(witness, _TWICE_WRONG, 2 * CONVINCING)
    return rival or _rival_that_is_possible(witness)


def _rival_that_explains(witness: Witness, rivals: Floats, needed: float) -> Rival | None:
    """One under which gravity's moves in the body are turns, by the `needed` gain."""
    to_beat = np.minimum(witness.as_read, witness.ignored)
    room = np.log(to_beat / witness.floor)
    telling = room > 2 * TOLL
    open_to_doubt = witness.as_read > EXPLAINED * witness.ignored
    if _best_run(_tolled(room * open_to_doubt, telling))[0] < needed:
        return None
    rows = np.argsort(-room * open_to_doubt)[: min(CLEAREST, np.count_nonzero(telling))]
    clear = witness.take(rows)
    rivals = rivals[_may_matter(clear, np.abs(rivals).max(axis=(1, 2)))]
    if not len(rivals):
        return None
    promise = np.maximum(np.log(to_beat[rows] / clear.wander(rivals)) - TOLL, 0).sum(axis=1)
    rivals = rivals[np.sort(np.argsort(-promise, kind="stable")[:8])]

    wander = witness.wander(rivals)
    gains = np.log(to_beat / wander)
    # Where there was nothing to gain, a rival still must not spoil what was explained.
    gains = np.where(telling, _tolled(gains, telling), (gains + TOLL).clip(-1, 0))
    runs = [_best_run(each) for each in gains]
    if (best := max(run[0] for run in runs)) < needed:
        return None
    index = next(k for k, run in enumerate(runs) if run[0] > 0.93 * best)
    inside = np.arange(runs[index][1], runs[index][2] + 1)
    rough, within = float(np.abs(rivals[index]).max()), witness.take(inside)
    axes, scale = rivals[index] / rough, fit_scale(within, rivals[index]) * rough
    if near(scale, 1):
        scale = 1.0
    elif _pose_change(within) < (ROLLING if 1 < scale < 3 else LEAST_POSE_CHANGE):
        return None
    if scale > 10 and best < 2 * CONVINCING:  # A car's springs lean it a little with each push.
        return None
    if scale == 1 and np.array_equal(axes, AS_READ):
        return None
    outside = np.delete(np.log(wander[index] / witness.as_read), inside)
    if np.sum((outside - TOLL).clip(0, 1) - (-outside - TOLL).clip(0, 1)) < CONVINCING / 2:
        return Rival(axes, scale)
    if scale == 1 and best < 1.5 * CONVINCING:  # Of so many maps and parts, one may fit by luck.
        return None
    return Rival(axes, scale, (int(within.rows[0]), int(within.rows[-1])))


def _rival_that_is_possible(witness: Witness) -> Rival | None:
    """Other axes, where those as read make a turn about the vertical into an impossible tilt."""
    if (excess := witness.excess(witness.as_read).sum()) < max(CONVINCING, witness.as_read_gain):
        return None
    wander = witness.wander(MAPS)
    costs = np.log(wander).sum(axis=1)
    best, second = np.argsort(costs)[:2]
    if excess - witness.excess(wander[best]).sum() < max(CONVINCING, 0.75 * excess):
        return None
    return Rival(MAPS[best], 1.0, sure=costs[second] - costs[best] > CLEAR_LEAD)


def near(scale: float, other: float) -> bool:
    """Whether a fit cannot tell two scales apart."""
    return 1 / SCALE_TOLERANCE < scale / other < SCALE_TOLERANCE


def _pose_change(witness: Witness) -> float:
    poses = witness.vectors.mean(axis=1)
    return float(np.ptp(poses / length(poses), axis=0).max())


def _may_matter(witness: Witness, scales: Floats) -> Mask:
    """Which scales turn the body enough to show, yet less than a radian in a tick."""
    turns = length(witness.gyro)[..., 0] * witness.dt
    fastest = turns.mean(axis=1)
    return (scales * turns.sum(axis=1).max() > 2 * NOISE_FLOOR) & (scales * fastest.min() < 1)


def _best_run(gains: Floats) -> tuple[float, int, int]:
    """The largest sum of consecutive gains, and their first and last index."""
    totals = np.append(0.0, gains.cumsum())
    stop = int(np.argmax(totals - np.minimum.accumulate(totals)))
    start = stop - int(np.argmin(totals[stop::-1]))
    return float(totals[stop] - totals[start]), start, stop - 1


def clearest(witness: Witness) -> Witness:
    """The spans with the most tilt for their shaking."""
    return witness.take(np.argsort(witness.floor / witness.ignored)[: CLEAREST // 2])


def fit_scale(witness: Witness, matrix: Floats) -> float:
    """The factor s near 1 for which the rates s · matrix · ω best explain how the vector moves.

    It minimises the sum over windows of log(residual) × (the window's tilt / its noise floor)².
    Taking only the windows with the most tilt would select those in which an acceleration adds to
    it, and bias s upward.
    """
    residuals = witness.wander(_FINE[:, None, None] * matrix)
    return float(_FINE[(np.log(residuals) @ (witness.ignored / witness.floor) ** 2).argmin()])


def untested_axes(witness: Witness, matrix: Floats) -> str:
    """Those about which the sensor tilted too little for their sign to show."""
    flips = np.array([AS_READ, *(AS_READ - 2 * np.diag(axis) for axis in AS_READ)])
    costs = np.log(witness.wander(flips @ matrix)).sum(axis=1)
    return "".join(a for a, cost in zip("xyz", costs[1:], strict=True) if cost < costs[0] + 1)


def fit_bias(witness: Witness) -> Floats:
    """The bias that leaves the least wander, by Gauss–Newton with robust weights."""
    bias, nudges = np.zeros(3), np.vstack([np.zeros(3), AS_READ * DEGREE])
    witness = witness.take(np.arange(len(witness.rows))[:: len(witness.rows) // 48 + 1])
    count = len(witness.rows)
    four = witness.take(np.tile(np.arange(count), 4))
    for _ in range(3):
        before, after = four.less((bias + nudges).repeat(count, 0)[:, None]).halves(AS_READ[None])
        moves = (after - before).reshape(3, 4, count).T
        weights = 1 / np.hypot(length(moves[:, 0]), witness.floor[:, None])
        slopes = (moves[:, 1:] - moves[:, :1]) / DEGREE * weights[..., None]
        normal = np.einsum("nia,nja->ij", slopes, slopes)
        normal += AS_READ * (0.01 * np.trace(normal) + 1e-9)  # An axis that stays up shows none.
        bias = bias - np.linalg.solve(normal, np.einsum("nia,na->i", slopes, moves[:, 0] * weights))
    return bias


def gain_of_bias(witness: Witness, bias: Floats) -> float:
    """How much better the witness stays put once the bias is removed."""
    as_read, mended = witness.as_read, witness.less(bias).as_read
    telling = np.maximum(as_read, mended) > 2 * witness.floor
    return float(_tolled(np.log(as_read / mended), telling).sum())


# The magnetic field. Its offset b is fitted anew for each reading: R (m − b) is linear in b.

LEAST_TURN = 20 * DEGREE
FAST_FOR_A_COMPASS = 400 * DEGREE
GOOD_FIT, POOR_FIT = 0.2, 0.5
"""Of the field's change as the body saw it, the share that is left in the world."""
_ROTATIONS = MAPS[np.linalg.det(MAPS) > 0]
_GROSS_SCALES = np.array([1 / 2, 2, 1 / 4, 4, 1 / 10, 10, DEGREE, 1 / DEGREE])


class Field:
    """The magnetometer, in the spans in which the gyro turned most."""

    def __init__(self, spans: Spans) -> None:
        turned = length((spans.gyro * spans.dt[..., None]).cumsum(axis=1)).max(axis=(1, 2))
        rows = np.flatnonzero(np.isfinite(spans.mag).all(axis=(1, 2)))
        rows = rows[np.argsort(-turned[rows], kind="stable")[: 2 * CLEAREST]]
        self.turned = np.count_nonzero(turned[rows] > LEAST_TURN) >= CONVINCING
        """Whether the field must have moved often enough to be judged."""
        if self.turned:
            rows = rows[turned[rows] > LEAST_TURN]
        self.spans = spans.take(np.sort(rows)[:: 1 + len(rows) // (CLEAREST + 1)])
        stuck = (turned > 2 * LEAST_TURN) & (
            sway(spans.mag) <= 1e-9 * length(spans.mag[:, 0])[:, 0]
        )
        self.frozen = int(stuck.argmax()) if np.count_nonzero(stuck) >= 2 else None
        """The first span in which the readings stand still though the sensor turns."""
        seen = PROBES * sway(self.spans.mag) ** 2 * 3 if len(rows) else np.zeros(1)
        self._seen = seen + 0.25 * np.median(seen) + 1e-300

    def fit(
        self, gyro_maps: Floats, mag_maps: Floats, offset: bool = True
    ) -> tuple[Floats, Floats]:
        """For each pair of maps, the misfit of each span, and the offset as the map gives it."""
        spans = self.spans
        turns = (spans.gyro * spans.dt[..., None] / 2) @ gyro_maps.transpose(0, 2, 1)[:, None]
        turns[:, :, 1:] += turns[:, :, :-1].copy()
        attitudes = to_matrix(from_rotvec(turns))
        for tick in range(1, turns.shape[2]):
            attitudes[:, :, tick] = attitudes[:, :, tick - 1] @ attitudes[:, :, tick]
        readings = spans.mag @ mag_maps.transpose(0, 2, 1)[:, None]

        def changes(values: Floats) -> Floats:
            means = values.reshape(len(values), len(spans), PROBES, -1, *values.shape[3:]).mean(3)
            means -= means.mean(axis=2, keepdims=True)
            means = means.reshape(len(values), len(spans), 3 * PROBES, -1)
            return means / np.sqrt(self._seen)[:, None, None]

        world, slopes = (
            changes(np.einsum("...ij,...j->...i", attitudes, readings)),
            changes(attitudes),
        )
        squares, products = (slopes.swapaxes(2, 3) @ each for each in (slopes, world))
        weights = np.ones((*world.shape[:2], 1, 1))
        for _ in range(4):
            normal = (weights * squares).sum(axis=1)
            normal += AS_READ * (1e-3 * np.einsum("kii->k", normal) + 1e-30)[:, None, None]
            offsets = np.linalg.solve(normal, (weights * products).sum(axis=1)) * offset
            left = np.sum((world - slopes @ offsets[:, None]) ** 2, axis=(2, 3)) + TURN_FLOOR**2
            weights = 1 / left[..., None, None]
        return np.sqrt(left), offsets[..., 0]

    @cached_property
    def as_read(self) -> tuple[Floats, Floats]:
        misfits, offsets = self.fit(AS_READ[None], AS_READ[None])
        return misfits[0], offsets[0]

    @property
    def misfit(self) -> float:
        return float(np.median(self.as_read[0]))

    @property
    def strays(self) -> bool:
        """Whether it fits nowhere, in turns slow enough for a magnetometer to follow."""
        slow = np.abs(self.spans.gyro).max(axis=(1, 2)) < FAST_FOR_A_COMPASS
        misfits = self.as_read[0][slow]
        return len(misfits) >= CONVINCING and bool(np.median(misfits) > (1 + POOR_FIT) / 2)

    @property
    def offset(self) -> Floats:
        return self.as_read[1] if self.turned else np.zeros(3)

    @property
    def hard_iron(self) -> float:
        """The offset over the field's strength; 0 unless it is needed to make the field fit."""
        if np.median(self.fit(AS_READ[None], AS_READ[None], False)[0]) < 1.5 * self.misfit:
            return 0.0
        return math.hypot(*self.offset) / float(np.median(length(self.spans.mag - self.offset)))

    def rival(self, of_gyro: bool) -> Rival | None:
        """Another reading of the gyro or of the magnetometer that fits clearly better.

        A map of the magnetometer fits as well as its opposite; the one given is a rotation.
        """
        if len(self.spans) < CONVINCING or self.misfit < GOOD_FIT:
            return None
        maps = (
            np.concatenate([MAPS, _GROSS_SCALES[:, None, None] * AS_READ])
            if of_gyro
            else _ROTATIONS
        )
        misfits = (self.fit(maps, AS_READ[None]) if of_gyro else self.fit(AS_READ[None], maps))[0]
        gains = (np.log(self.as_read[0] / misfits).clip(-1, 1.5) - TOLL).sum(axis=1)
        best, second = np.argsort(-gains, kind="stable")[:2]
        if gains[best] < CONVINCING or np.median(misfits[best]) > POOR_FIT:
            return None
        scale = float(np.abs(maps[best]).max())
        return Rival(maps[best] / scale, scale, sure=gains[best] - gains[second] > CLEAR_LEAD / 2)
