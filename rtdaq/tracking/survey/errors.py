"""All that a window's readings hold besides its sources: the background, and the errors that grow with the signal."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from rtdaq.arrays import Floats, Phasors
from rtdaq.tracking.inversion.covariance import Covariance, Scales, Term
from rtdaq.tracking.inversion.sources import STEP_M, signals
from rtdaq.tracking.models.forward import Model, Soundings, pose_rows
from rtdaq.tracking.survey.sources import FittedSource
from rtdaq.tracking.survey.surface import progress
from rtdaq.tracking.survey.waves import Waves
from rtdaq.tracking.survey.window import Window

import os
X=lambda k,d:float(os.environ.get(k,d))
_RINGS = int(X("RINGS",8))
_DIAMETER_WIDTHS = X("DIAM",2.9)
_ANGLES, _FINE_ANGLES = 36, 720
_MODEL_SHARE = 0.01  # What is left of a sounding's signal when all else has been allowed for.
# A fix's error is mostly slow, so a pass shares it. What changes from sounding to sounding is mostly the cart's rocking.
_OWN_SHARE = 0.3
_MOST_SHIFT_WIDTHS = 0.1  # Beyond this, a reading is nothing like linear in the error.
# For each sounding and for each pass: the height in m, the two tilts and the heading in radians.
_OWN_POSE, _PASS_POSE = (0.002, 0.004, 0.004, 0.005), (0.005, 0.004, 0.004, 0.01)
_NEIGHBOUR_SIGMAS = 2.0  # A neighbour was fitted to some of the same readings, and before the sources beside it were.
_GOLDEN = (1 + math.sqrt(5)) / 2
_WAYS = np.array([np.roll((0, side, _GOLDEN), turn) for side in (1, -1) for turn in range(3)]) / math.hypot(1, _GOLDEN)
_PROBES = np.vstack([np.zeros(3), STEP_M * np.eye(3)])


class Errors:
    """Holds what the survey has shown of their sizes."""

    def __init__(self, model: Model, threshold: float) -> None:
        self._model = model
        self.unit = threshold / float(model.sizes(np.eye(model.channels)).max())  # The threshold, in one channel.
        quiet, moving = (1e-5, 1e6), (X("LO",0.3), 300.0)
        self.scales = Scales({"ground": quiet, "drift": quiet, "leakage": (1e-4, 100.0), "noise": quiet, "pose": moving, "model": moving})
        self.polarity = 0  # Of every item, once a clear one has shown which way round the instrument is wired.
        self._transfer = lru_cache(8)(self._ground_transfer)

    def background(self, window: Window) -> list[Term]:
        """Each channel's zero and drift, the ground, and noise beyond the stated."""
        records, soundings, channels = window.records, window.soundings, self._model.channels
        member, unit = window.groups, self.unit
        times = records["sample"] - (member @ (records["sample"]) / member.sum(axis=1)) @ member
        zeros = (member[:, None, :, None] * np.eye(channels)[:, None]).reshape(-1, *window.known.shape)
        terms = [
            Term("zero", 1e3 * unit * zeros),
            Term("drift", 0.3 * unit * zeros * (times / (np.abs(times).max() or 1.0))[:, None]),
            Term("noise", 0.1 * unit * np.broadcast_to(np.eye(channels)[:, None], (channels, *window.known.shape)), own=True),
        ]
        if records["leaking"].any():
            leaks = window.levelled(records["leaking"].T[:, None, :, None] * np.eye(channels)[:, None])
            terms.append(Term("leakage", leaks.reshape(-1, *window.known.shape)))
        # Rounded, so that a height that varies does not call for a new table at every window.
        waves, table, patterns = self._transfer(round(4 * math.log2(window.width_m)))
        headings = np.arctan2(soundings.rotations[:, 1, 0], soundings.rotations[:, 0, 0])
        angles = np.rint((waves.angles[:, None] - headings) * (_FINE_ANGLES / math.tau)).astype(int) % _FINE_ANGLES
        fading = np.exp(np.outer(waves.wavenumbers[waves.rings], window.heights_m.min() - window.heights_m))
        phases = (unit * fading * waves.phases(soundings.positions))[..., None]
        for kind, (answers, uniform) in enumerate(zip(table, unit / 3 * patterns[:, :, soundings.drives], strict=True)):
            if kind<X("KINDS",1): terms += waves.terms(f"ground {kind}", answers[waves.rings[:, None], angles, soundings.drives] * phases)
            if channels > 1:  # The cart's own bouncing and rocking change what it reads of uniform ground.
                terms += [Term(f"ground {kind} height", uniform[:1], own=True), Term(f"ground {kind} tilt", uniform[1:], own=True)]
        return terms

    def _ground_transfer(self, scale: int) -> tuple[Waves, Phasors, Floats]:
        """Kind × ring × angle × drive × channel; and kind × (level, two slopes) × drive × channel. All have size 1."""
        waves, angles = Waves(_RINGS, _DIAMETER_WIDTHS * 2 ** (scale / 4)), np.arange(_ANGLES) * math.tau / _ANGLES
        rad_per_m = waves.wavenumbers[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        answers = self._model.ground(rad_per_m.reshape(-1, 2))
        harmonics = np.fft.fft(answers.reshape(len(answers), _RINGS, _ANGLES, *answers.shape[2:]), axis=2)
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

    def of_signal(self, window: Window, places: Floats, amounts: Floats) -> list[Term]:
        """The errors of pose, calibration and length, for these sources."""
        if not len(places):
            return []
        model, soundings, shape = self._model, window.soundings, window.known.shape
        probed = signals(model, soundings, places[:, None] + _PROBES, amounts)
        each, signal = probed[:, 0], probed[:, 0].sum(axis=0)
        shifts = (signal - probed[:, 1:].sum(axis=0)) / STEP_M
        turns = np.zeros((3, *shape))
        for axis, way in enumerate(np.eye(3) if model.channels > 1 or window.records["antenna_m"].any() else ()):
            # About the antenna, whose place is the one that was measured.
            change = soundings.rotations @ np.cross(np.eye(3), STEP_M * way)
            positions = soundings.positions - (change @ window.records["antenna_m"][:, :, None])[..., 0]
            turned = Soundings(soundings.drives, pose_rows(positions, soundings.rotations + change, soundings.sweeps))
            turns[axis] = (np.tensordot(amounts, model.couplings(turned, places), 2) - signal) / STEP_M
        slopes = np.concatenate([shifts, turns])
        shift_m = np.minimum(window.records["uncertainty_m"], _MOST_SHIFT_WIDTHS * window.width_m)
        own, shared = np.empty((2, 6, len(soundings)))
        own[:2], own[2:], shared[:2], shared[2:] = _OWN_SHARE * shift_m, np.c_[list(_OWN_POSE)], shift_m, np.c_[list(_PASS_POSE)]
        own[5] += window.records["turn_rad"]
        shared[3:5] = np.hypot(shared[3:5], window.surface.slope_error)
        of_pass = window.passes == np.arange(window.passes[-1] + 1)[:, None]
        left = _MODEL_SHARE * np.sqrt(np.square(each).sum(axis=(0, 2)) / shape[1])
        strong = np.abs(each * window.known / window.records["noise"][:, None]).max(axis=(1, 2)) > 30
        return [
            Term("pose own", own[..., None] * slopes, own=True),
            Term("pose pass", ((of_pass[:, None] * shared)[..., None] * slopes).reshape(-1, *shape)),
            *[Term(f"pose wander {n}", ((of_pass[:, None] * shared*np.cos(n*math.pi*progress(window.records,window.passes)))[:,:5,:, None] * slopes[:5]*0.5).reshape(-1, *shape)) for n in range(1,1+int(X("WANDER",2)))],
            *([Term("pose geom", (np.eye(model.drives*model.channels).reshape(-1,model.drives,model.channels)[:,soundings.drives][:,None]*0.002*np.einsum("sij,isc->jsc",soundings.rotations,shifts)).reshape(-1,*shape))] if X("GEOM",1) else []),
            Term("model", np.eye(shape[1])[:, None] * left[:, None], own=True),
            Term("calibration", model.calibration_errors(soundings, places, amounts, signal)),
            *([self.lengths(window, places[strong], amounts[strong])] if strong.any() else []),
        ]

    def lengths(self, window: Window, places: Floats, amounts: Floats) -> Term:
        """What each source adds if it is drawn out in each of six ways."""
        ranges_m = window.soundings.positions[:, 2].min() - places[:, 2]
        reach_m = np.minimum([self._model.length_m(each) / math.sqrt(12) for each in amounts], 0.3 * ranges_m)
        steps = reach_m[:, None, None] * np.vstack([_WAYS, -_WAYS, np.zeros(3)])
        tried = signals(self._model, window.soundings, places[:, None] + steps, amounts)
        effects = ((tried[:, :6] + tried[:, 6:12]) / 2 - tried[:, 12:]).reshape(-1, *window.known.shape)
        return Term("length", effects)

    def covariance(self, window: Window, terms: Sequence[Term]) -> Covariance:
        return Covariance(np.where(window.known, window.records["noise"][:, None], np.inf), terms, self.scales)


def _unit(table: Floats) -> Floats:
    """So that each entry of the first two axes has a mean square of 1."""
    squares = np.square(np.abs(table)).mean(axis=tuple(range(2, table.ndim)), keepdims=True)
    return np.asarray(table / np.sqrt(squares + 1e-300))
