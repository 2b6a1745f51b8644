"""Which reading of the gyro a log's spans support, and the options that give it.

Each sensor is judged under the mended reading of those before it, so that all the options that
come of one verdict hold together.
"""

import math
from dataclasses import replace

import numpy as np

from imuq.checks.accel_mag import Verdict, judge_accelerometer, judge_magnetometer
from imuq.consistency.gravity import (
    AS_READ,
    CLEAR_LEAD,
    CONVINCING,
    NOISE_FLOOR,
    Field,
    Rival,
    Witness,
    axes_name,
    best_rival,
    clearest,
    fit_bias,
    fit_scale,
    gain_of_bias,
    near,
    untested_axes,
)
from imuq.consistency.statistics import (
    BRISK_RATE,
    CLEAR,
    LEAST_TURN_PER_G,
    MAX_BIAS,
    USUAL_NOISE,
    Evidence,
    weigh,
)
from imuq.consistency.windows import SPAN_SECONDS, Spans
from imuq.options import ReadSettings, TrackSettings, compose_axes
from imuq.readers.cleaning import Feed
from imuq.readers.units import PER_SECOND, Basis, unit_size
from imuq.report import Finding, spoken
from imuq.rotation.algebra import length
from imuq.stream import Floats
from imuq.units import DEG, DEG_S, DEGREE, GYRO_UNITS, MDPS, RAD, RAD_S, Unit

LIKELY_MIX_UPS = {RAD_S: RAD, DEG_S: DEG, RAD: DEG, DEG: DEG_S}
"""Where the header names an angle, or the accelerometer gives increments."""
OTHER_RANGES = (1 / 4, 4)
UNSEEN_TURN = 6 * DEGREE
"""In each step. More is an error of degrees, whatever the step rule."""
UNEXPLAINED_TILT = 35 * DEGREE
"""No vehicle's accelerations turn the force this far in a second and leave its size alone."""


class Hearing:
    """Works out one verdict."""

    def __init__(self, feed: Feed, reading: ReadSettings, tracking: TrackSettings) -> None:
        self._feed, self._reading, self._tracking = feed, reading, tracking
        self.verdict = Verdict()
        self._unit = feed.source.gyro_unit
        """In which `--bias` would be read, once the advice is followed."""
        self._reason, self._sure = "", True
        """What speaks for another unit, and whether it rules out a mere other range."""

    def hold(self, spans: Spans | None) -> Verdict:
        """A fault that no option mends ends the hearing, as it would explain all the rest."""
        evidence = Evidence(spans) if spans else None
        whole = spans is not None and spans.dt.sum(axis=1).max() > SPAN_SECONDS / 2
        if evidence and whole:
            judge_accelerometer(evidence, self._feed.accel_scale, self.verdict)
        peak = max(self._feed.peak, float(np.abs(spans.gyro).max()) if spans else 0.0)
        scale = self._unit_ratio(evidence, peak)
        if not (evidence and whole):
            self._tell_scale(scale, "")
            self.verdict.unchecked = {"the sensors": "the log is too short, or too broken"}
            return self.verdict
        evidence, rival, witness = self._gyro(evidence, scale)
        if rival.part:
            self._tell_part(evidence.spans, rival, *rival.part)
            return self.verdict
        self._tell_scale(rival.scale, witness)
        if rival.scale != 1 and not self.verdict.faults[-1].options:
            return self.verdict
        if self._is_undersampled(evidence.spans):
            return self.verdict
        evidence, axes = self._axes(evidence, rival)
        bias = self._bias(evidence, axes)
        if not self.verdict.faults:
            self._unexplained(evidence)
            self.verdict.bias, self.verdict.bias_doubt = bias, evidence.rest_doubt
        return self.verdict

    # The gyro's unit and scale

    def _ratios(self) -> dict[Unit, float]:
        """By how much each other unit would change the rates. The gyro's own comes first."""
        own, step = self._feed.scale.unit, self._feed.cadence.step
        units = [own] if self._reading.gyro_range else [own, RAD_S, DEG_S, RAD, DEG, MDPS]
        units = [unit for unit in units if step or unit not in PER_SECOND]
        return {unit: unit_size(unit, step) / unit_size(own, step) for unit in units} or {own: 1.0}

    def _unit_ratio(self, evidence: Evidence | None, peak: float) -> float:
        """1, unless another unit scores clearly better. A doubt that remains is told here."""
        scale, ratios = self._feed.scale, self._ratios()
        # Increments that are about as large as rates cannot be told from a wrong scale.
        rivals = [
            unit
            for unit, ratio in ratios.items()
            if unit == scale.unit or (unit != MDPS and not 0.1 < ratio < 10)
        ]
        sizes = [*(ratios[unit] for unit in rivals), *OTHER_RANGES]
        own, *scores, smaller, larger = weigh(evidence, peak, self._feed.resolution, sizes)
        leads = [own.total - score.total - rank / 100 for rank, score in enumerate(scores)]
        lead = max(leads, default=-math.inf)
        if lead > CLEAR + 0.5:
            best = leads.index(lead)
            self._reason = scores[best].reason_over(own)
            # That the rates are too large or too small need not say by how much.
            self._sure = min(smaller.total, larger.total) > scores[best].total
            return ratios[rivals[best + 1]]
        if scale.basis is Basis.ASSUMED and lead > -CLEAR:
            plain = scale.unit == RAD_S and scale.evidence == "assumed"
            other = DEG_S if plain else LIKELY_MIX_UPS[scale.unit]
            finding = Finding(
                "gyro unit",
                f"nothing gives the gyro's unit, so rad/s was assumed (its values reach {peak:.3g})"
                if plain
                else f"the gyro was read as {scale} ({scale.evidence})",
                f"Give --gyro-unit {other.name} if that is wrong, "
                f"or --gyro-unit {scale.unit.name} to confirm.",
            )
            sure = plain and scale.factor == 1 and lead < 0.5 and peak < BRISK_RATE
            (self.verdict.hints if sure else self.verdict.faults).append(finding)
        return 1.0

    def _gyro(self, evidence: Evidence, scale: float) -> tuple[Evidence, Rival, str]:
        """The best reading of the gyro, the evidence under its scale, and who speaks for it."""
        as_read, evidence, witness = evidence, evidence.scaled(scale * AS_READ), ""
        if rival := best_rival(evidence.witness) if evidence.witness else None:
            witness = "gravity"
        elif not self._confirms(evidence.witness):
            found = Field(evidence.spans).rival(of_gyro=True)
            # That the axes disagree does not say which sensor's are wrong.
            if found and (found.scale != 1 or self._prefers(evidence.witness, found.axes)):
                rival, witness = found, "the magnetic field"
        if not rival:
            return evidence, Rival(AS_READ, scale), witness
        if rival.part and scale != 1:  # The other unit suits only a part of the log.
            found = best_rival(as_read.witness) if as_read.witness else None
            return evidence, found if found and found.part else replace(rival, scale=scale), witness
        rival = replace(rival, scale=1.0 if near(rival.scale * scale, 1) else rival.scale * scale)
        return as_read.scaled(rival.scale * AS_READ), rival, witness

    @staticmethod
    def _confirms(witness: Witness | None) -> bool:
        return witness is not None and witness.as_read_gain >= CONVINCING

    @staticmethod
    def _prefers(witness: Witness | None, axes: Floats) -> bool:
        if witness is None:
            return False
        as_read, mapped = np.log(witness.wander(np.array([AS_READ, axes]))).sum(axis=1)
        return bool(as_read - mapped > CLEAR_LEAD)

    def _tell_scale(self, ratio: float, witness: str) -> None:
        if ratio == 1:
            return
        verdict, scale = self.verdict, self._feed.scale
        verdict.faults = [found for found in verdict.faults if found.kind != "gyro unit"]
        times = f"{max(ratio, 1 / ratio):.3g} times {'less' if ratio > 1 else 'more'}"
        message = f"the gyro turns {times} than {witness} does"
        if not witness:
            message = (
                f"read as {scale}, the gyro is far too {'quiet' if ratio > 1 else 'loud'}, "
                f"as judged by {self._reason}"
            )
        options, unless = self._scale_options(ratio)
        kind = "gyro unit" if scale.basis is Basis.ASSUMED else "gyro scale"
        if witness or self._sure or scale.basis is Basis.ASSUMED:
            self.verdict.fault(
                kind, message, f"It agrees with {spoken(options)}{unless}.", *options
            )
        else:
            remedy = f"Check its range and the sample rate, and whether {spoken(options)} is right."
            self.verdict.fault(kind, message, remedy)

    def _scale_options(self, ratio: float) -> tuple[list[str], str]:
        reading, scale = self._reading, self._feed.scale
        for unit, other in self._ratios().items():
            if other != 1 and near(ratio, other) and not 0.1 < other < 10:
                self._unit = PER_SECOND.get(unit, unit)
                return [f"--gyro-unit={unit.name}"], ""
        ranges = 2.0 ** round(math.log2(ratio))
        ratio = ranges if reading.gyro_range or 0.8 < ratio / ranges < 1.25 else ratio
        unless = ", unless the sample rate is wrong"
        if reading.gyro_range:
            return [f"--gyro-range={reading.gyro_range * ratio:g}"], unless
        unit = scale.unit if scale.unit.name in GYRO_UNITS else RAD_S
        options = [f"--gyro-scale={scale.to_si / unit.size * ratio:.4g}"]
        if scale.basis is not Basis.OPTION:
            self._unit = PER_SECOND.get(unit, unit)
            options.append(f"--gyro-unit={unit.name}")
        return options, unless

    def _tell_part(self, spans: Spans, rival: Rival, first: int, last: int) -> None:
        times = f"{max(rival.scale, 1 / rival.scale):.2g} times"
        fault = f"turns {times} {'less' if rival.scale > 1 else 'more'} than gravity does"
        self.verdict.fault(
            "gyro changes",
            f"from about {spans.place(first)} to {spans.place(last)}, the gyro "
            + ("has other axes than gravity shows" if rival.scale == 1 else fault),
            "Its range, or the device, may have changed. No one option mends that: "
            "split the log there.",
        )

    # Axes

    def _axes(self, evidence: Evidence, rival: Rival) -> tuple[Evidence, Floats]:
        """The evidence in the accelerometer's axes, and the map from those to the advised ones."""
        gyro = rival.axes
        evidence, disagrees = evidence.scaled(gyro), not np.array_equal(gyro, AS_READ)
        untested = self._agreement(evidence.witness, rival)
        if not rival.sure:
            self.verdict.fault(
                "axes",
                "the gyro's axes or signs disagree with the other sensors'",
                "Record a few slow tilts about each axis; `imuq inspect` then gives the --axes.",
            )
            return evidence, AS_READ
        mag = judge_magnetometer(evidence, self.verdict)
        frame = accel = AS_READ
        if disagrees and self._accelerometer_is_odd(evidence, gyro, mag):
            frame = gyro.T
            accel = max(frame, -frame, key=lambda each: self._likelihood(evidence, each))
        mag = (
            AS_READ if mag is None and frame is AS_READ else frame @ (gyro if mag is None else mag)
        )
        if not np.array_equal(np.abs(mag), AS_READ) or abs(np.trace(mag)) != 3:
            mag = mag * self._dip(evidence, mag, accel)
        else:
            mag = AS_READ
        options = self._axes_options(frame @ gyro, accel, mag, evidence)

        if disagrees:
            remedy = f"All agree with {spoken(options)}"
            if untested:
                remedy += f"; the sign of {' and '.join(untested)} could not be tested"
            if np.array_equal(gyro, -AS_READ):
                mirrored = compose_axes(self._reading.axes, "-x,y,z")
                remedy += f". If the whole board is left-handed, give only --axes {mirrored}"
            if frame is AS_READ:
                problem = "the gyro's axes or signs disagree with how gravity moves"
            else:
                problem = "the accelerometer's axes or signs disagree with how the gyro turns"
            self.verdict.fault("axes", problem, f"{remedy}.", *options)
        elif options:
            self.verdict.blame(
                "mag",
                "mag axes",
                "the magnetometer's axes or signs disagree with how the gyro turns",
                f"It agrees with {spoken(options)}; south of the equator, negate all three.",
                *options,
            )
        return evidence, frame

    def _agreement(self, witness: Witness | None, rival: Rival) -> str:
        """Note how the mended gyro agrees with gravity, and return its untested axes."""
        if witness is None or (
            not self._confirms(witness) and np.array_equal(rival.matrix, AS_READ)
        ):
            return ""
        del self.verdict.unchecked["gyro against gravity"]
        clear = clearest(witness)
        fine, untested = fit_scale(witness, AS_READ), untested_axes(clear, AS_READ)
        left = float(np.mean(clear.wander(fine * AS_READ[None]) ** 2 - clear.floor**2))
        self.verdict.gravity = {
            "scale": rival.scale * fine,
            "axes": axes_name(rival.axes),
            "wander_deg": math.degrees(math.sqrt(max(left, 0.0))),
            "untested": untested,
            "axes_agree": np.array_equal(rival.axes, AS_READ),
            "unit_agrees": rival.scale == 1,
        }
        return untested

    def _accelerometer_is_odd(self, evidence: Evidence, gyro: Floats, mag: Floats | None) -> bool:
        """The magnetometer takes a side; or else most logs start with z up."""
        if np.linalg.det(gyro) < 0:  # Rates in a mirror image are wrong whatever else is.
            return False
        if mag is not None:
            return bool(abs(np.trace(gyro.T @ mag)) == 3)
        up = evidence.spans.force[evidence.felt][0] / evidence.gravity
        return bool(abs(up[2]) < 0.5 and abs((gyro.T @ up)[2]) > 0.9)

    @staticmethod
    def _likelihood(evidence: Evidence, accel: Floats) -> float:
        """A map and its opposite agree with the gyro alike. Prefer z up, then fewer minus signs."""
        up = accel @ evidence.spans.force[evidence.felt][0] / evidence.gravity
        return float(10 * round(0.6 * up[2]) + accel.sum())

    @staticmethod
    def _dip(evidence: Evidence, mag: Floats, accel: Floats) -> int:
        """The sign with which the field points down, as it does north of the equator."""
        spans = evidence.spans
        if not np.isfinite(spans.mag).any():
            return 1
        mapped = replace(spans, mag=spans.mag @ (accel.T @ mag).T)
        along = np.nansum((mapped.mag - Field(mapped).offset) * spans.accel)
        return -1 if along > 0 or (along == 0 and mag.sum() < 0) else 1

    def _axes_options(
        self, gyro: Floats, accel: Floats, mag: Floats, evidence: Evidence
    ) -> list[str]:
        """Those that are needed, given that each sensor's map falls back on the one before."""
        reading, options, before = self._reading, [], "x,y,z"
        sensors = zip(
            ("--axes", "--accel-axes", "--mag-axes"),
            (reading.axes, reading.accel_axes, reading.mag_axes),
            reading.axis_maps,
            (gyro, accel, mag),
            (True, evidence.felt.any(), np.isfinite(evidence.spans.mag).any()),
            strict=True,
        )
        for flag, given, current, change, present in sensors:
            wanted = compose_axes(current, axes_name(change))
            if present and wanted != (compose_axes(given, None) if given else before):
                options.append(f"{flag}={wanted}")
            before = wanted if present else before
        return options

    # What is left

    def _bias(self, evidence: Evidence, frame: Floats) -> Floats | None:
        """Tell of one that is too large for --bias auto. Return a smaller one."""
        rate = evidence.rest_rate
        if rate is not None and np.abs(rate).max() < MAX_BIAS:
            del self.verdict.unchecked["bias"]
            return rate if evidence.rests_are_calm else None
        if rate is not None and (evidence.rest_is_no_turn or evidence.rest_recurs):
            where, caution = "where the sensor seems still", ""
        else:
            witness = Witness.of(evidence.spans, evidence.spans.accel, evidence.gravity)
            if witness is None or evidence.turns_steadily or not witness.has_room:
                return None
            proposals = [] if rate is None else [rate]
            proposals.append(fit_bias(witness))
            gains = [gain_of_bias(witness, each) for each in proposals]
            rate = proposals[0] if gains[0] > 0.8 * max(gains) else proposals[-1]
            if (
                max(gains) < max(2 * CONVINCING, len(witness.rows) / 4)
                or np.abs(rate).max() < MAX_BIAS
            ):
                return None
            where = "more than gravity turns"
            caution = " Only a rest, or other poses, would show its part about the vertical."
        del self.verdict.unchecked["bias"]
        total, choice = frame @ rate / self._unit.size, self._tracking.bias_choice
        options = []
        # A bias that was removed already was in the old unit and axes.
        if not (self._tracking.calibration or (choice and self.verdict.faults)):
            total += choice if isinstance(choice, tuple) else 0.0
            if choice is None or choice == "auto" or isinstance(choice, tuple):
                options = ["--bias=" + ",".join(f"{each:.5g}" for each in total)]
        self.verdict.fault(
            "gyro bias",
            f"the gyro reads {math.degrees(math.hypot(*rate)):.3g} °/s {where}, "
            "a bias too large for --bias auto",
            f"Remove it with {spoken(options) or '--bias X,Y,Z'}.{caution}",
            *options,
        )
        return None

    def _is_undersampled(self, spans: Spans) -> bool:
        if len(coarse := np.flatnonzero(spans.unseen > UNSEEN_TURN)) >= 2:
            rate = spans.rows / spans.dt[coarse[0]].sum()
            self.verdict.fault(
                "undersampled",
                f"{rate:.3g} samples a second are too few for the motion near "
                f"{spans.place(coarse[0])}: each leaves {spans.unseen.max() / DEGREE:.0f}° open",
                "Sample faster; or, if the rate is not that, check --time-unit and --rate.",
            )
        return len(coarse) >= 2

    def _unexplained(self, evidence: Evidence) -> None:
        """Faults that no reading mends."""
        spans, witness = evidence.spans, evidence.witness
        if evidence.noise > 2 * USUAL_NOISE[1] and evidence.felt.any() and evidence.is_mostly_noise:
            self.verdict.fault(
                "gyro scale",
                f"the gyro is far too loud: its noise at rest is {evidence.noise / DEGREE:.2g} °/s",
                "Check --gyro-unit, --gyro-scale and --gyro-range.",
            )
        if witness is None:
            return
        if evidence.turn_per_g < LEAST_TURN_PER_G and not self._confirms(witness):
            quiet = Finding(
                "gyro scale",
                "the gyro is very quiet for a body that is pushed about so hard",
                "Unless it runs on a rail, check --time-unit, --gyro-unit and --gyro-range.",
            )
            (self.verdict.faults if self._feed.tick_is_guessed else self.verdict.hints).append(
                quiet
            )
        if len(lost := witness.rows[witness.lost]) >= 3:
            self.verdict.fault(
                "gyro changes",
                f"near {spans.place(lost[0])}, the gyro turns far more than gravity allows",
                "Check whether its range or the device changed there, and the sample rate.",
            )
        turns = length(witness.gyro)[..., 0] * witness.dt
        idle = (turns.sum(axis=1) < witness.ignored / 5) & (witness.floor < 5 * NOISE_FLOOR)
        idle &= witness.excess(witness.ignored - UNEXPLAINED_TILT / 2) > 0
        if len(rows := witness.rows[idle & (witness.ignored > UNEXPLAINED_TILT)]) >= 2:
            self.verdict.fault(
                "frozen gyro",
                f"gravity turns near {spans.place(rows[0])}, but the gyro is all but silent",
                "The turn is lost. Check the gyro, and its columns and scale.",
            )
