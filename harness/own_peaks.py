"""The most that each item alone would read on the lines driven, with no noise and no soil.

This decides which items are above the threshold, so it comes from the simulator's physics. The config gives only what
defines the measure: the current, and the times of the readings and of the gates.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hil_sim.physics.fields import dipole_field_nt
from hil_sim.physics.metal import Response
from hil_sim.rigs import alltem, emtg
from hil_sim.route import Pose
from hil_sim.targets import Rock, Target
from hil_sim.world import World
from rtdaq.arrays import Floats
from rtdaq.instruments.alltem.channels import AXES, COMBINATIONS
from rtdaq.instruments.alltem.profile import AlltemProfile
from rtdaq.instruments.alltem.schedule import plan_picks
from rtdaq.instruments.emtg.profile import EmtgProfile
from rtdaq.instruments.profile import Profile
from rtdaq.instruments.tmgs.profile import TmgsProfile

Numbers = NDArray[np.intp]
# The times of the readings, and the size of those with these numbers and poses over one item.
Measure = tuple[Floats, Callable[[Target, Numbers, Pose], Floats]]

_NEAR_M = 2.0  # An item's peak is no farther than this from it, beyond the nearest approach.
_CROSS = np.array([(0, 1, 0), (1, 0, 0), (0, -1, 0), (-1, 0, 0)])  # Forward, right, back and left.


def threshold(profile: Profile) -> float:
    if isinstance(profile, AlltemProfile):
        return profile.targets.threshold_v
    assert isinstance(profile, EmtgProfile | TmgsProfile)
    return profile.targets.threshold_nt_per_m


def own_peaks(profile: Profile, world: World, duration_s: float) -> dict[int, float]:
    """By each item's number, in the unit of `threshold`: the cube's `gated`, or a gradiometer's `magnitude`."""
    if isinstance(profile, AlltemProfile):
        times_s, sizes = _cube(profile, world, duration_s)
    elif isinstance(profile, EmtgProfile):
        times_s, sizes = _pulsed(profile, world, duration_s)
    else:
        assert isinstance(profile, TmgsProfile)
        times_s, sizes = _fluxgates(profile, duration_s)
    position, rotation = world.pose(times_s, world.scenario.rigs[profile.name])
    peaks = {}
    for item in (each for each in world.targets if not isinstance(each, Rock)):
        apart_m = np.hypot(*(position - item.position)[:, :2].T)
        near = np.flatnonzero(apart_m <= apart_m.min() + _NEAR_M)
        peaks[item.number] = float(sizes(item, near, Pose(position[near], rotation[near])).max())
    return peaks


def _cube(profile: AlltemProfile, world: World, duration_s: float) -> Measure:
    rig, schedule, rate_hz = world.rig(profile.name), profile.schedule(), profile.daq.rate_hz
    assert isinstance(rig, alltem.AlltemRig)
    picks = plan_picks(profile.picks, profile.filters, schedule.period_samples, rate_hz)
    half_s = schedule.period_samples / 2 / rate_hz
    slope_a_per_s = 2 * profile.transmitter.current_a / half_s
    published = np.array([[name in COMBINATIONS[axis].values() for name in alltem.RECEIVERS] for axis in AXES])

    def gated_m3(response: Response) -> float:
        """The slope steps by twice its size at every corner, and what the earlier corners left alternates in sign."""
        tau_s = response.time_constants_s
        early, late = (
            _lost(span_s, tau_s) * tau_s / (span_s[1] - span_s[0]) for span_s in (picks.early_gate_s, picks.late_gate_s)
        )
        return float(response.amplitudes_m3 @ (2 * (early - late) / (1 + np.exp(-half_s / tau_s))))

    def sizes(item: Target, numbers: Numbers, pose: Pose) -> Floats:
        volts = slope_a_per_s * rig.coupling(item, pose) @ [gated_m3(each) for each in item.responses()]
        return np.asarray(np.abs(volts * published)[np.arange(len(numbers)), numbers % len(AXES)].max(axis=1))

    middle = (schedule.settle_samples + schedule.slot_samples) / 2
    return np.arange(middle, duration_s * rate_hz, schedule.slot_samples) / rate_hz, sizes


def _pulsed(profile: EmtgProfile, world: World, duration_s: float) -> Measure:
    rig, schedule, rate_hz = world.rig(profile.name), profile.schedule(), profile.daq.rate_hz
    assert isinstance(rig, emtg.EmtgRig)
    frame_s = schedule.frame_samples / rate_hz
    nt_per_unit = 1e9 * profile.transmitter.current_a / profile.coils.area_m2

    def lost_m3(response: Response) -> float:
        """A pulse lasts half a frame, and the one before it had the other sign."""
        tau_s = response.time_constants_s
        charged = -np.expm1(-frame_s / 2 / tau_s) / (1 + np.exp(-frame_s / tau_s))
        return float(response.amplitudes_m3 @ (charged * _lost(profile.gating.main_s, tau_s)))

    def sizes(item: Target, _: Numbers, pose: Pose) -> Floats:
        fields_nt = nt_per_unit * rig.coupling(item, pose) @ [lost_m3(each) for each in item.responses()]
        return _magnitudes(fields_nt.reshape(-1, 5, 3)[:, 1:], profile.coils.baseline_m)

    middle = schedule.lead_samples + schedule.stack_samples / 2
    return np.arange(middle, duration_s * rate_hz, schedule.stack_samples) / rate_hz, sizes


def _fluxgates(profile: TmgsProfile, duration_s: float) -> Measure:
    """Each head is taken to be at the mean of its three sensors."""
    radius_m = float(np.mean(profile.heads.radii_m))

    def sizes(item: Target, _: Numbers, pose: Pose) -> Floats:
        heads = pose.position[:, None] + radius_m * _CROSS @ pose.rotation.transpose(0, 2, 1)
        parts = zip(*item.parts, strict=True)
        fields_nt = np.sum([dipole_field_nt(share * item.moment_am2, heads - place) for place, share in parts], axis=0)
        return _magnitudes(fields_nt @ pose.rotation, 2 * radius_m)

    return np.arange(0, duration_s, 0.02), sizes


def _lost(span_s: tuple[float, float], tau_s: Floats) -> Floats:
    """The share of each exponential that dies away within the span."""
    return np.asarray(np.exp(-span_s[0] / tau_s) - np.exp(-span_s[1] / tau_s))


def _magnitudes(fields_nt: Floats, baseline_m: float) -> Floats:
    """The norm of the symmetric, traceless gradient, from time × the four ends of the cross × component."""
    forward, right, back, left = fields_nt.transpose(1, 2, 0) / baseline_m
    (xx, xy, xz), (yx, yy, yz) = right - left, forward - back
    return np.asarray(np.sqrt(xx**2 + yy**2 + (xx + yy) ** 2 + (xy + yx) ** 2 / 2 + 2 * xz**2 + 2 * yz**2))
