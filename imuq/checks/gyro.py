"""Checks of the gyro's unit, scale, sample rate and bias, with the options that correct them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from imuq.checks.results import BIAS_CHECK, CheckResults
from imuq.consistency import hypotheses, unit_scores
from imuq.consistency.gravity import (
    MIN_SCORE,
    NOISE_FLOOR,
    UNCHANGED,
    ReferenceVector,
    bias_improvement,
    fit_bias,
)
from imuq.consistency.magnetic import MagneticResidual
from imuq.consistency.stationary import MAX_BIAS
from imuq.consistency.statistics import WindowStatistics
from imuq.consistency.windows import Windows
from imuq.options import ReadSettings, TimeRange, TrackSettings
from imuq.readers.decisions import Decisions
from imuq.readers.units import PER_SECOND, UNIT_RANGE, Basis, ScaleAdvice, unit_size
from imuq.report import Finding, Hint, as_typed
from imuq.rotation.algebra import length
from imuq.stream import Floats
from imuq.units import DEG, DEG_S, DEGREE, GYRO_UNITS, MDPS, RAD, RAD_S

# Comparing units.
OTHER_UNITS = RAD_S, DEG_S, RAD, DEG, MDPS
MIN_UNIT_RATIO = 10  # A unit that differs by a smaller factor looks like a wrong range setting.
OTHER_UNIT_PRIOR, RANK_PRIOR = 0.5, 0.01  # Penalties for another unit, and per place in the list.
OTHER_RANGES = 1 / 4, 4  # Factors that a wrong range setting would give.
LIKELY_MIX_UPS = {RAD_S: RAD, DEG_S: DEG, RAD: DEG, DEG: DEG_S}  # Of a rate and an increment.

MAX_SAMPLING_ERROR = 6 * DEGREE  # rad per step. More is an error of degrees with any step rule.
MIN_FAULTY_WINDOWS, MIN_SHRUNK_WINDOWS = 2, 3  # Fewer may be chance.

# A bias with no rest must score STRONG_SCORE, and this much per window on average.
MIN_BIAS_SCORE_PER_WINDOW = 0.25
REST_RATE_PREFERENCE = 0.8  # The rate at rest is taken if it has this part of the fit's score.

MAX_REST_NOISE = 2 * unit_scores.MAX_USUAL_NOISE  # rad/s RMS.
# A gyro is dead if gravity tilts in a calm window, and the gyro measures a small part of that.
MIN_UNEXPLAINED_TILT = 35 * DEGREE  # rad. No vehicle does this in a second at a constant norm.
TILT_TO_ROTATION, MAX_DEAD_GYRO_FLOOR = 5, 5 * NOISE_FLOOR


class ScaleCheck:
    """Scores the gyro's unit against the others, and makes the finding for a wrong scale.
    Call `compare_units`, then `findings`. A ratio is the factor from rates as read to true ones."""

    def __init__(self, decisions: Decisions, reading: ReadSettings) -> None:
        self._scale, self._peak = decisions.scales["gyro"], decisions.peak  # Peak in rad/s.
        self._range_dps = reading.gyro_range  # From --gyro-range, or None.
        self._resolution, interval = decisions.resolution, decisions.sampling.interval
        own = self._scale.unit
        units = [unit for unit in OTHER_UNITS if unit != own and not reading.gyro_range]
        self._ratios = {  # The factor by which each other unit would change the rates.
            unit: unit_size(unit, interval) / unit_size(own, interval)
            for unit in units
            if interval or unit not in PER_SECOND
        }
        self.bias_unit = decisions.source.gyro_unit  # Of --bias, once the advice is followed.
        self._reason = ""  # The test that favours another unit.
        self._excludes_range = True  # Whether that unit also fits better than a wrong range does.
        self._unconfirmed: list[Finding] = []  # About an assumed unit that no test confirms.

    def compare_units(self, statistics: WindowStatistics | None) -> float:
        """The ratio of the maximum-likelihood unit, if its penalty is clearly below the gyro's own;
        else 1. Stores for `findings` the reason, or that an assumed unit is unconfirmed."""
        peak = max(self._peak, float(np.abs(statistics.windows.gyro).max()) if statistics else 0.0)
        ratios = [r for unit, r in self._ratios.items() if unit != MDPS and _is_other_unit(r)]
        if not ratios:
            return 1.0
        sizes = [1.0, *ratios, *OTHER_RANGES]
        scores = unit_scores.score_units(statistics, peak, self._resolution, sizes)
        own, *others, lower, higher = scores
        total, best = unit_scores.rank_units(others, priors=RANK_PRIOR * np.arange(len(others)))[0]
        if (lead := own.total - total) > unit_scores.MIN_UNIT_LEAD + OTHER_UNIT_PRIOR:
            self._reason = others[best].reason_over(own)
            self._excludes_range = min(lower.total, higher.total) > others[best].total
            return ratios[best]
        if self._scale.basis is Basis.ASSUMED and lead > -unit_scores.MIN_UNIT_LEAD:
            self._unconfirmed = [self._assumed_unit(peak, is_best=lead < OTHER_UNIT_PRIOR)]
        return 1.0

    def _assumed_unit(self, peak: float, is_best: bool) -> Finding:
        """The finding that the gyro's unit was only assumed. It is a Hint for the default rad/s, if
        no other unit scored better (`is_best`) and the `peak`, in rad/s, is plausible."""
        scale = self._scale
        message = f"the gyro was read as {scale} ({scale.reason})"
        if by_default := scale.unit == RAD_S and scale.reason == "assumed":
            reach = f"its values reach {peak:.3g}"
            message = f"nothing gives the gyro's unit, so rad/s was assumed ({reach})"
        other, own = (DEG_S if by_default else LIKELY_MIX_UPS[scale.unit]).name, scale.unit.name
        remedy = f"Give --gyro-unit {other} if that is wrong, or --gyro-unit {own} to confirm."
        if by_default and scale.factor == 1 and is_best and peak < unit_scores.FAST_RATE:
            return Hint("gyro unit", message, remedy)
        return Finding("gyro unit", message, remedy)

    def findings(self, ratio: float, reference: str) -> list[Finding]:
        """The finding, if any, for true rates `ratio` times those read; may update `bias_unit`.
        `reference` names the vector that gave the ratio, or is empty if `compare_units` did."""
        if ratio == 1:
            return self._unconfirmed
        message = f"the gyro turns {_times(ratio, '.3g')} than {reference} does"
        if not reference:
            rates = f"the gyro's rates are far too {'low' if ratio > 1 else 'high'}"
            message = f"read as {self._scale}, {rates}, going by {self._reason}"
        assumed, advice = self._scale.basis is Basis.ASSUMED, self._advice(ratio)
        kind, options = "gyro unit" if assumed else "gyro scale", as_typed(advice.options)
        if not (reference or self._excludes_range or assumed):
            remedy = f"Check its range and the sample rate, and whether {options} is right."
            return [Finding(kind, message, remedy)]
        self.bias_unit = PER_SECOND.get(advice.unit, advice.unit) if advice.unit else self.bias_unit
        unless = ", unless the sample rate is wrong" if advice.factor or advice.range_dps else ""
        remedy = f"It agrees with {options}{unless}."
        return [Finding(kind, message, remedy, options=advice.options)]

    def _advice(self, ratio: float) -> ScaleAdvice:
        """The options that multiply the rates by about `ratio`: a unit, else a range or a scale."""
        for unit, unit_ratio in self._ratios.items():
            if hypotheses.same_scale(ratio, unit_ratio) and _is_other_unit(unit_ratio):
                return ScaleAdvice(unit)
        power_of_two = 2.0 ** round(math.log2(ratio))  # As between two range settings.
        if self._range_dps:
            return ScaleAdvice(range_dps=self._range_dps * power_of_two)
        ratio = power_of_two if UNIT_RANGE[0] < ratio / power_of_two < UNIT_RANGE[1] else ratio
        unit = self._scale.unit if self._scale.unit.name in GYRO_UNITS else RAD_S
        factor = self._scale.to_si / unit.size * ratio
        return ScaleAdvice(None if self._scale.basis is Basis.OPTION else unit, factor)


def _is_other_unit(ratio: float) -> bool:
    """Whether a factor is too far from 1 to be a wrong range: MIN_UNIT_RATIO, up or down."""
    return not 1 / MIN_UNIT_RATIO < ratio < MIN_UNIT_RATIO


def _times(ratio: float, format_spec: str) -> str:
    """`2 times less` for a gyro whose rates must be multiplied by 2; `2 times more` for ½."""
    return f"{max(ratio, 1 / ratio):{format_spec}} times {'less' if ratio > 1 else 'more'}"


def is_confirmed(gravity: ReferenceVector | None) -> bool:
    """Whether the gyro explains how gravity moves, by a log-likelihood ratio test: Σ log(residual
    with the gyro ignored / residual with it), less a penalty per window, reaches MIN_SCORE."""
    return gravity is not None and gravity.score >= MIN_SCORE


def best_gyro_hypothesis(
    as_read: WindowStatistics, unit_ratio: float
) -> tuple[WindowStatistics, hypotheses.Hypothesis, str]:
    """The gyro's best scale and axes (true rates = scale · axes · readings), by multiple-hypothesis
    testing against gravity, or else the magnetic field, starting from rates × `unit_ratio`. Returns
    the statistics under that scale, the hypothesis, and the name of the reference vector that
    supports it, which is empty if none changed anything."""
    statistics, reference = as_read.mapped(unit_ratio * UNCHANGED), "gravity"
    gravity = statistics.gravity
    found = hypotheses.best_hypothesis(gravity) if gravity else None
    if not found and not is_confirmed(gravity):
        found = MagneticResidual(statistics.windows).best_hypothesis(of_gyro=True)
        reference = "the magnetic field"
        # Axes that disagree with the field may be the magnetometer's, so gravity must concur.
        if found and found.scale == 1 and not (gravity and _lowers_residual(gravity, found.axes)):
            found = None
    if not found:
        return statistics, hypotheses.Hypothesis(UNCHANGED, unit_ratio), ""
    if found.part and unit_ratio != 1:  # The other unit suits only a part of the log.
        first = hypotheses.best_hypothesis(as_read.gravity) if as_read.gravity else None
        found = first if first and first.part else replace(found, scale=unit_ratio)
        return statistics, found, reference
    scale = 1.0 if hypotheses.same_scale(found.scale * unit_ratio, 1) else found.scale * unit_ratio
    return as_read.mapped(scale * UNCHANGED), replace(found, scale=scale), reference


def _lowers_residual(gravity: ReferenceVector, axes: Floats) -> bool:
    """Whether an axis map of the gyro lowers Σ log(gravity residual) by over MIN_AXES_LEAD."""
    as_read, mapped = np.log(gravity.residuals(np.array([UNCHANGED, axes]))).sum(axis=1)
    return bool(as_read - mapped > hypotheses.MIN_AXES_LEAD)


def changed_part(windows: Windows, hypothesis: hypotheses.Hypothesis) -> Finding:
    """The warning for a gyro whose scale or axes differ only in the windows `hypothesis.part`."""
    start, end = map(windows.place, hypothesis.part or ())
    fault = f"turns {_times(hypothesis.scale, '.2g')} than gravity does"
    fault = "has other axes than gravity shows" if hypothesis.scale == 1 else fault
    cause = "Its range, or the device, may have changed."
    remedy = f"{cause} No one option corrects that: split the log there."
    return Finding("gyro changes", f"from about {start} to {end}, the gyro {fault}", remedy)


def check_sample_rate(windows: Windows) -> Finding | None:
    """An aliasing warning if mean |ω[k] − ω[k−1]| × Δt exceeds MAX_SAMPLING_ERROR; else None."""
    rows = np.flatnonzero(windows.sampling_error > MAX_SAMPLING_ERROR)
    if len(rows) < MIN_FAULTY_WINDOWS:
        return None
    rate, error = windows.rows / windows.dt[rows[0]].sum(), windows.sampling_error.max() / DEGREE
    return Finding(
        "undersampled",
        f"{rate:.3g} samples a second are too few for the motion near {windows.place(rows[0])}: "
        f"each step may be {error:.0f}° off",
        "Sample faster; or, if the rate is not that, check --time-unit and --rate.",
    )


def check_bias(
    statistics: WindowStatistics,
    to_option: Floats,
    tracking: TrackSettings,
    other_advice: bool,
    results: CheckResults,
) -> tuple[list[Finding], Floats | None]:
    """Estimate the bias as the rate at rest (a zero-rate update), or else by a fit to gravity.
    Returns a warning if it exceeds MAX_BIAS; and the bias in rad/s if known and smaller, else None.
    `to_option` is the matrix from rad/s to the unit and axes of --bias. `other_advice` is whether
    the gyro's unit or axes are also to change, so that a given bias no longer applies."""
    rate, where, caution = statistics.rest_rate, "where the sensor seems still", ""
    if rate is not None and np.abs(rate).max() < MAX_BIAS:
        del results.unchecked[BIAS_CHECK]
        return [], rate if statistics.rests_are_quiet else None
    if rate is None or not (statistics.gravity_excludes_turn or statistics.rest_rate_recurs):
        if (rate := _large_bias_from_gravity(statistics)) is None:
            return [], None
        where = "more than gravity turns"
        caution = " Only a rest, or other poses, would show its part about the vertical."
    del results.unchecked[BIAS_CHECK]
    given, options = tracking.bias_choice, list[str]()
    if not (tracking.calibration or (given and other_advice) or isinstance(given, TimeRange)):
        total = to_option @ rate + (given if isinstance(given, tuple) else 0.0)
        options = ["--bias=" + ",".join(f"{axis:.5g}" for axis in total)]
    problem = f"the gyro reads {math.degrees(math.hypot(*rate)):.3g} °/s {where}"
    remedy = f"Remove it with {as_typed(options) or '--bias X,Y,Z'}.{caution}"
    message = f"{problem}, a bias too large for --bias auto"
    return [Finding("gyro bias", message, remedy, options=tuple(options))], None


def _large_bias_from_gravity(statistics: WindowStatistics) -> Floats | None:
    """A bias b above MAX_BIAS, in rad/s, that clearly explains how gravity moves; else None. b is
    the rate at rest or a least-squares fit; its score is Σ log(residual / residual with ω − b)."""
    windows, rest_rate = statistics.windows, statistics.rest_rate
    gravity = ReferenceVector.of(windows, windows.accel, statistics.gravity_norm)
    if gravity is None or statistics.may_turn_steadily or not gravity.has_large_residual:
        return None
    biases = [*([] if rest_rate is None else [rest_rate]), fit_bias(gravity)]
    scores = [bias_improvement(gravity, bias) for bias in biases]
    bias = biases[0] if scores[0] > REST_RATE_PREFERENCE * max(scores) else biases[-1]
    needed = max(hypotheses.STRONG_SCORE, MIN_BIAS_SCORE_PER_WINDOW * len(gravity.indices))
    return bias if max(scores) >= needed and np.abs(bias).max() >= MAX_BIAS else None


def check_remaining_faults(statistics: WindowStatistics, decisions: Decisions) -> Iterator[Finding]:
    """Yield the findings that no option corrects, from four limit checks in this order: noise above
    MAX_REST_NOISE; std(rate) / std(specific force) under MIN_RATE_PER_G; a mean specific force well
    under 1 g once rotated by the gyro (too much rotation); Σ |ω| Δt far under gravity's tilt."""
    windows, gravity, noise = statistics.windows, statistics.gravity, statistics.noise
    if noise > MAX_REST_NOISE and statistics.has_accel.any() and statistics.is_mostly_noise:
        problem = f"the gyro is far too noisy: its noise at rest is {noise / DEGREE:.2g} °/s"
        yield Finding("gyro scale", problem, "Check --gyro-unit, --gyro-scale and --gyro-range.")
    if gravity is None:
        return
    if statistics.rate_per_g < unit_scores.MIN_RATE_PER_G and not is_confirmed(gravity):
        problem = "the gyro's rates are very low for a body that accelerates so hard"
        remedy = "Unless it runs on a rail, check --time-unit, --gyro-unit and --gyro-range."
        if decisions.clock.timestamps and decisions.clock.timestamps.guessed:
            yield Finding("gyro scale", problem, remedy)
        else:
            yield Hint("gyro scale", problem, remedy)
    if len(rows := gravity.indices[gravity.shrunk]) >= MIN_SHRUNK_WINDOWS:
        problem = f"near {windows.place(rows[0])}, the gyro turns far more than gravity allows"
        remedy = "Check whether its range or the device changed there, and the sample rate."
        yield Finding("gyro changes", problem, remedy)
    rotation, tilt = (length(gravity.gyro)[..., 0] * gravity.dt).sum(axis=1), gravity.baseline
    dead = (tilt > MIN_UNEXPLAINED_TILT) & (rotation < tilt / TILT_TO_ROTATION)
    dead &= gravity.floor < MAX_DEAD_GYRO_FLOOR  # Little linear acceleration,
    dead &= gravity.excess(tilt - MIN_UNEXPLAINED_TILT / 2) > 0  # too little to mimic that tilt.
    if len(rows := gravity.indices[dead]) >= MIN_FAULTY_WINDOWS:
        problem = f"gravity turns near {windows.place(rows[0])}, but the gyro reads almost nothing"
        remedy = "The turn is lost. Check the gyro, and its columns and scale."
        yield Finding("frozen gyro", problem, remedy)
