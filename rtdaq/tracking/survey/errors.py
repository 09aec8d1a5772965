"""All that a window's readings hold besides its sources: the background, and the errors that grow with the signal."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtdaq.arrays import Floats, Phasors
from rtdaq.tracking.inversion.covariance import Scales, Term
from rtdaq.tracking.inversion.sources import STEP_M, signals
from rtdaq.tracking.models.forward import Model, Soundings, pose_rows
from rtdaq.tracking.survey.policy import Policy
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.surface import progress
from rtdaq.tracking.survey.waves import Waves
from rtdaq.tracking.survey.window import Window

_DIAMETER_WIDTHS = 2.9
_ANGLES, _FINE_ANGLES = 36, 720
MODEL_SHARE = 0.01  # What is left of a sounding's signal when all else has been allowed for.
# A fix's error is mostly slow, so a pass shares it. What changes between soundings is mostly the cart's rocking.
_OWN_SHARE, _MOST_OWN_M = 0.3, 0.015
_STEADY_WIDTHS, _LINEAR_WIDTHS = 0.03, 0.08
_MOST_BLUR, _CURVATURE = 0.15, 8.0  # A shift of one width would leave this many times the signal, beyond its slope.
_MOUNTING_M = 0.002  # Of each sensor on the cart.
# For each sounding and for each pass: the height in m, the two tilts and the heading in radians.
_OWN_POSE, _PASS_POSE = np.array([(0.002, 0.004, 0.004, 0.005), (0.005, 0.004, 0.004, 0.01)])[..., None]
_NEIGHBOUR_SIGMAS = 2.0  # A neighbour was fitted to some of the same readings, and before the sources beside it were.
_GOLDEN = (1 + math.sqrt(5)) / 2
_WAYS = np.array([np.roll((0, side, _GOLDEN), turn) for side in (1, -1) for turn in range(3)]) / math.hypot(1, _GOLDEN)
_TURNS = np.cross(np.eye(3), np.eye(3)[:, None])
_PROBES = np.vstack([np.zeros(3), STEP_M * np.eye(3)])


class Errors:
    """Holds what the survey has shown of their sizes."""

    def __init__(self, model: Model, policy: Policy) -> None:
        self._model = model
        self._walked = policy.carriage == "staff"
        # The threshold, in one channel.
        self.unit = policy.threshold / float(model.sizes(np.eye(model.channels)).max())
        quiet, moving = (1e-5, 1e6), (0.3, 4.0)
        blur = (5.0 if self._walked else 1e-3, 100.0)  # A stated uncertainty may be far too cautious.
        self.scales = Scales(
            {
                "ground": quiet,
                "drift": quiet,
                "leakage": (1e-4, 100.0),
                "noise": quiet,
                "pose": moving,
                "model": moving,
                "curvature": (1e-3, 4.0),
                "blur": blur,
            }
        )
        self.polarity = 0  # Of every item, once a clear one has shown which way round the instrument is wired.
        self._transfer = lru_cache(8)(self._ground_transfer)

    def background(self, window: Window, largest: float) -> list[Term]:
        """Each channel's zero and drift, the ground, and noise beyond the stated, under readings up to `largest`."""
        records, soundings, channels = window.records, window.soundings, self._model.channels
        member, unit = window.groups, self.unit
        times = records["sample"] - (member @ (records["sample"]) / member.sum(axis=1)) @ member
        each = np.broadcast_to(np.eye(channels)[:, None], (channels, *window.known.shape))
        zeros = (member[:, None, :, None] * each).reshape(-1, *window.known.shape)
        terms = [
            Term("zero", (10 * unit + largest) * zeros),
            Term("drift", 0.3 * unit * zeros * (times / (np.abs(times).max() or 1.0))[:, None], patchy=True),
            Term("noise", 0.1 * unit * each, own=True),
        ]
        if records["leaking"].any():
            leaks = window.levelled(records["leaking"].T[:, None, :, None] * each)
            terms.append(Term("leakage", leaks.reshape(-1, *window.known.shape)))
        # Rounded, so that a height that varies does not call for a new table at every window.
        waves, table, patterns = self._transfer(round(4 * math.log2(window.width_m)))
        headings = np.arctan2(soundings.rotations[:, 1, 0], soundings.rotations[:, 0, 0])
        angles = np.rint((waves.angles[:, None] - headings) * (_FINE_ANGLES / math.tau)).astype(int) % _FINE_ANGLES
        fading = np.exp(np.outer(waves.wavenumbers[waves.rings], window.heights_m.min() - window.heights_m))
        phases = (unit * fading * waves.phases(soundings.positions))[..., None]
        for kind, (answers, uniform) in enumerate(zip(table, unit / 3 * patterns[:, :, soundings.drives], strict=True)):
            # From higher up, a further kind of ground looks so much like the first that it is not worth the time.
            if not kind or window.heights_m.min() < window.width_m / 3:
                terms += waves.terms(f"ground {kind}", answers[waves.rings[:, None], angles, soundings.drives] * phases)
            if channels > 1:  # The cart's own bouncing and rocking change what it reads of uniform ground.
                terms += [
                    Term(f"ground {kind} height", uniform[:1], own=True),
                    Term(f"ground {kind} tilt", uniform[1:], own=True),
                ]
        return terms

    def _ground_transfer(self, scale: int) -> tuple[Waves, Phasors, Floats]:
        """Kind × ring × angle × drive × channel; and kind × (level, two slopes) × drive × channel. All have size 1."""
        waves = Waves(self._model.rings, _DIAMETER_WIDTHS * 2 ** (scale / 4))
        angles = np.arange(_ANGLES) * math.tau / _ANGLES
        rad_per_m = waves.wavenumbers[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        answers = self._model.ground(rad_per_m.reshape(-1, 2))
        harmonics = np.fft.fft(answers.reshape(len(answers), self._model.rings, _ANGLES, *answers.shape[2:]), axis=2)
        padded = np.insert(harmonics, [_ANGLES // 2] * (_FINE_ANGLES - _ANGLES), 0, axis=2)
        longest = np.tensordot([angles * 0 + 1, np.cos(angles), np.sin(angles)], answers[:, :_ANGLES], (1, 1))
        return waves, _unit(np.fft.ifft(padded, axis=2)), _unit((longest.real + longest.imag).swapaxes(0, 1))

    def of_neighbours(
        self, window: Window, neighbours: Sequence[FittedSource]
    ) -> tuple[Floats, Floats, Floats, list[Term]]:
        """What they add (column × sounding × channel); the places and amounts of those that show; and their errors."""
        model, shape = self._model, window.known.shape
        if not neighbours:
            return np.zeros(window.values.shape), np.zeros((0, 3)), np.zeros((0, model.amounts)), []
        places = window.local(np.array([each.position for each in neighbours]))
        columns, couplings = np.array([each.amounts for each in neighbours]), model.couplings(window.soundings, places)
        each = np.einsum("pa,pasc->psc", columns[:, 0], couplings)
        shown = (np.abs(each).max(axis=2) > window.records["noise"]).any(axis=1)
        added, places, amounts = np.tensordot(columns.swapaxes(0, 1), couplings, 2), places[shown], columns[shown, 0]
        if not shown.any():
            return added, places, amounts, []
        moved = signals(model, window.soundings, places[:, None] + _PROBES[1:], amounts)
        slopes = np.concatenate([(moved - each[shown, None]) / STEP_M, couplings[shown]], axis=1)
        roots = _NEIGHBOUR_SIGMAS * np.array([each.root for each in neighbours])[shown]
        effects = (roots @ slopes.reshape(*slopes.shape[:2], -1)).reshape(-1, *shape)
        return added, places, amounts, [Term("neighbours", effects)]

    def of_signal(self, window: Window, places: Floats, amounts: Floats, misplaced: Floats) -> list[Term]:
        """The errors of pose, calibration and length, for these sources."""
        if not len(places):
            return []
        model, soundings = self._model, self._model.rough(window.soundings)
        probed = signals(model, soundings, places[:, None] + _PROBES, amounts)
        each, signal = probed[:, 0], probed[:, 0].sum(axis=0)
        peaks, channels = np.abs(each).max(axis=(1, 2)), np.eye(model.channels)[:, None]
        # A cart's error of position is a steady shift, which can be fitted as far as a reading is linear in it. A
        # walker's is not steady unless it is small. What is not fitted blurs the whole of an anomaly.
        widths = window.records["uncertainty_m"] / window.width_m
        if self._walked:
            linear = np.clip(2 - widths / _STEADY_WIDTHS, 0, 1)
        else:
            linear = _LINEAR_WIDTHS / np.maximum(widths, _LINEAR_WIDTHS)
        over = np.exp(-0.4 * np.array([window.distances_m(place) / window.width_m for place in places]) ** 4)
        near = channels * np.linalg.norm(peaks[:, None] * over, axis=0)[:, None]
        blur = (1 - linear) * np.minimum(widths, _MOST_BLUR)
        sizes = channels * np.sqrt(np.square(each).mean(axis=2).sum(axis=0))[:, None]
        terms = [
            Term("model", MODEL_SHARE * sizes, own=True),
            Term("curvature", _CURVATURE * (linear * widths)[:, None] ** 2 * sizes, own=True),
            Term("calibration", model.calibration_errors(soundings, places, amounts, signal)),
        ]
        if blur.any():
            terms.append(Term("blur", near * blur[:, None], own=True))
        if misplaced.any():
            terms.append(Term("misplaced", near * misplaced[:, None], own=True))
        if linear.any():
            shifts = (signal - probed[:, 1:].sum(axis=0)) / STEP_M
            slopes = np.concatenate([shifts, self._turns(window, places, amounts, signal)]) * linear[:, None]
            terms += self._of_pose(window, slopes)
            if (strong := peaks > self.unit).any():
                terms.append(self._lengths(window, places[strong], amounts[strong]))
        return terms

    def misplaced(self, window: Window) -> Floats:
        """The share of an anomaly by which each sounding may be off, if it is far worse placed than a third of them.

        Blur is limited so that poor positions still give a fit. Beside good ones, they need no such allowance.
        """
        widths = window.records["uncertainty_m"] / window.width_m
        return np.asarray(
            (_CURVATURE * (widths - max(2 * np.sort(widths)[len(widths) // 3], _LINEAR_WIDTHS))).clip(0, 1)
        )

    def _turns(self, window: Window, places: Floats, amounts: Floats, signal: Floats) -> Floats:
        """The signal's derivatives by turns of the body about its antenna, whose place is the one that was measured."""
        soundings, antennas, turns = self._model.rough(window.soundings), window.records["antenna_m"][:, :, None], []
        for change in soundings.rotations @ (STEP_M * _TURNS[:, None]):
            poses = pose_rows(
                soundings.positions - (change @ antennas)[..., 0], soundings.rotations + change, soundings.sweeps
            )
            couplings = self._model.couplings(Soundings(soundings.drives, poses), places)
            turns.append((np.tensordot(amounts, couplings, 2) - signal) / STEP_M)
        return np.array(turns)

    def _of_pose(self, window: Window, slopes: Floats) -> list[Term]:
        """From the signal's derivatives by a shift east, north and up, and by a turn about the body's x, y and z."""
        records, model, shape = window.records, self._model, (-1, *window.known.shape)
        own, shared = np.empty((2, 6, len(records)))
        own[:2], own[2:] = np.minimum(_OWN_SHARE * records["uncertainty_m"], _MOST_OWN_M), _OWN_POSE
        shared[:2], shared[2:] = records["uncertainty_m"], _PASS_POSE
        own[5] += records["turn_rad"]
        shared[3:5] = np.hypot(shared[3:5], window.surface.slope_error)
        of_pass = window.passes == np.arange(window.passes[-1] + 1)[:, None]
        by_pass = (of_pass[:, None] * shared)[..., None] * slopes
        along = np.cos(np.outer([math.pi, math.tau], progress(records, window.passes)))[:, None, None, :, None] / 2
        sensors = np.eye(model.drives * model.channels).reshape(-1, model.drives, model.channels)
        each = sensors[:, window.soundings.drives]
        in_body = np.einsum("sij,isc->jsc", window.soundings.rotations, slopes[:3])
        return [
            Term("pose own", own[..., None] * slopes, own=True),
            Term("pose pass", by_pass.reshape(shape)),
            Term("pose wander", (along * by_pass[:, :5]).reshape(shape)),
            Term("pose sensors", (_MOUNTING_M * each[:, None] * in_body).reshape(shape)),
        ]

    def _lengths(self, window: Window, places: Floats, amounts: Floats) -> Term:
        """What each source adds if it is drawn out in each of six ways."""
        ranges_m = window.soundings.positions[:, 2].min() - places[:, 2]
        reach_m = np.minimum([self._model.length_m(each) / math.sqrt(12) for each in amounts], 0.3 * ranges_m)
        steps = reach_m[:, None, None] * np.vstack([_WAYS, -_WAYS, np.zeros(3)])
        tried = signals(self._model, self._model.rough(window.soundings), places[:, None] + steps, amounts)
        effects = ((tried[:, :6] + tried[:, 6:12]) / 2 - tried[:, 12:]).reshape(-1, *window.known.shape)
        return Term("length", effects)

    def noise_variance(self, window: Window) -> Floats:
        """Of one reading of each sounding, over empty ground."""
        return np.asarray(np.square(window.records["noise"]) + self.scales["noise"] * (0.1 * self.unit) ** 2)


def _unit(table: NDArray[Any]) -> NDArray[Any]:
    """So that each entry of the first two axes has a mean square of 1."""
    squares = np.square(np.abs(table)).mean(axis=tuple(range(2, table.ndim)), keepdims=True)
    return np.asarray(table / np.sqrt(squares + 1e-300))
