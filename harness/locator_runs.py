"""Simulated runs of the locator, beside their truth."""

import math
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from hil_sim.physics.fields import MU0, loop_field, square_loop
from hil_sim.rigs.locator import LocatorRig
from hil_sim.route import rotation
from hil_sim.scenario import build_scenario
from rtdaq.arrays import Floats
from rtdaq.config import Config, config_from_tables
from rtdaq.events import Event
from rtdaq.files.schema import Place
from rtdaq.messages import Message
from rtdaq.pipeline import Pipeline
from rtdaq.simulation.beacon import with_beacons
from rtdaq.simulation.offline import SimulatedRun

Tables = dict[str, Any]

# White noise that leaves a pulse's amplitude the 0.65 nT of the MM-1643 trial, and a loop that does not vary.
TRIAL_RIG: Tables = {"noise": {"white_pt": 109}, "flicker": 0, "fading_per_hour": 0}
STEADY_SOURCE = {"moment": "known", "flicker": 0}


@dataclass
class Run:
    config: Config
    simulated: SimulatedRun
    events: list[Event]
    messages: list[Message]

    @property
    def rig(self) -> LocatorRig:
        rig = self.simulated.world.rig("locator")
        assert isinstance(rig, LocatorRig)
        return rig

    def of(self, topic: str) -> list[Message]:
        return [message for message in self.messages if message["topic"] == topic]

    def times_s(self, beacons: list[Message]) -> Floats:
        nominal_s = np.array([beacon["sample"] / beacon["rate_hz"] for beacon in beacons])
        return self.simulated.world.oscillator("locator").true_s(nominal_s)

    def errors(self, *, single: bool = False, skip: int = 0) -> tuple[Floats, Floats]:
        """Each position's error in metres, and the χ² of that by its covariance."""
        beacons = self.of("beacon")[skip:]
        solutions = [beacon["single"] if single else beacon for beacon in beacons]
        errors = np.array([each["position"] for each in solutions]) - self.rig.pose(self.times_s(beacons)).position
        covariances = np.array([each["covariance"] for each in solutions])
        return errors, np.einsum("ni,ni->n", errors, np.linalg.solve(covariances, errors[..., None])[..., 0])

    def angle_errors_deg(self, skip: int = 0) -> Floats:
        """Of heading, pitch and roll."""
        beacons = self.of("beacon")[skip:]
        true = self.rig.pose(self.times_s(beacons)).rotation
        angles = (
            np.arctan2(true[:, 0, 1], true[:, 1, 1]),
            np.arcsin(true[:, 2, 1]),
            np.arctan2(-true[:, 2, 0], true[:, 2, 2]),
        )
        found = np.array(
            [[each["attitude"][f"{name}_deg"] for name in ("heading", "pitch", "roll")] for each in beacons], float
        )
        errors: Floats = (found - np.degrees(angles).T + 180) % 360 - 180
        return errors


def processed(config: Config, events: list[Event]) -> list[Message]:
    pipeline = Pipeline(config, "simulated")
    messages = [message for event in events for message in pipeline.process(event)] + list(pipeline.finish())
    if failures := [message for message in messages if message.get("code") == "processing_failed"]:
        raise RuntimeError(failures[0])
    return messages


def simulate(seconds: float, scenario: Tables | None = None, **settings: Any) -> Run:
    """A station with no receiver. `settings` are those of its `locator` table."""
    config = config_from_tables({"locator": settings, "gps": {"port": ""}}, Place("the run"))
    tables = {"targets": [], "receiver": {"quality": "silent", "rate_hz": 1}, "pps": {"missing": 1}} | (scenario or {})
    run = SimulatedRun([config.instruments["locator"].acquisition()], build_scenario(tables, ["locator"]), seconds)
    events = list(run.events())
    return Run(config, run, events, processed(config, events))


def survey(seconds: float, scenario: Tables, *, sky: bool) -> Run:
    """The cube, placed by a station. With `sky` both have the time from a receiver, whose positions are not used."""
    dark = {"receiver": {"quality": "silent", "rate_hz": 1}, "pps": {"missing": 1}}
    world = build_scenario(scenario | ({} if sky else dark), ["alltem", "locator"])
    gps = {"latency_s": [0, 0.5]} if sky else {"port": ""}
    both = config_from_tables({"alltem": {}, "locator": {}, "gps": gps}, Place("the run"))
    run = SimulatedRun([profile.acquisition() for profile in both.instruments.values()], world, seconds)
    rig = run.world.rig("locator")
    assert isinstance(rig, LocatorRig)
    beacon = {"endpoint": "ipc://station", "origin_m": rig.origin.tolist(), "azimuth_deg": world.route.azimuth_deg}
    both = both.merged({"pose": {"beacon": beacon, "epsg": run.world.site.epsg}}, Place("the run"))
    cart = replace(both, instruments={"alltem": both.instruments["alltem"]})
    events = [event for event in with_beacons(run.events(), both) if getattr(event, "device", "") != "locator"]
    return Run(cart, run, events, processed(cart, events))


def target_errors_m(run: Run) -> list[float]:
    """For each item that was driven over, the distance to the nearest entry of the final dig list."""
    entries = {message["id"]: message for message in run.of("target")}
    place_of = itemgetter("easting", "northing", "depth")
    places = [place_of(each) for each in entries.values() if "withdrawn" not in each["flags"]]
    items = [place_of(item) for item in run.simulated.truth()["targets"]]
    return [min((math.dist(item, place) for place in places), default=math.inf) for item in items]


def bound_m(rig: LocatorRig, position: Floats, noise_nt: float, moment_am2: float = 440.0) -> Floats:
    """The Cramér–Rao covariance of an upright loop of known moment and unknown tilt, by the simulator's physics."""

    def readings(x: Floats) -> Floats:
        loop = square_loop((0, 0, 0), 2, 1.0) @ rotation(0, *x[3:]).T + x[:3]
        return np.asarray(1e9 * MU0 * moment_am2 * (loop_field(loop, rig.places) * rig.axes).sum(axis=1))

    at = np.append(position, [0, 0])
    slopes = np.array([readings(at + step) - readings(at - step) for step in 1e-4 * np.eye(5)]) / 2e-4
    return np.asarray(np.linalg.inv(slopes @ slopes.T)[:3, :3] * noise_nt**2)


def found_and_sent(run: Run) -> tuple[int, int, int]:
    """Of an EM63's pulses clear of the run's ends: those with a solution, all of them, and solutions with no pulse."""
    times_s, end_s = run.times_s(run.of("beacon")), run.simulated.truth()["duration_s"]
    starts_s = np.array([start_s for start_s, _ in run.rig.em63.pulses(0, end_s)])
    during = (times_s > starts_s[:, None]) & (times_s < starts_s[:, None] + run.rig.em63.WIDTH_S)
    clear = (starts_s > 0.05) & (starts_s < end_s - 0.08)
    return int(during[clear].any(axis=1).sum()), int(clear.sum()), int((~during.any(axis=0)).sum())


def standing(position: tuple[float, float, float], seed: int = 1, **rig: Any) -> Tables:
    """A scenario with the transmitter at rest at this place in the stations' frame."""
    x, y, z = position
    return {"seed": seed, "route": {"speed_m_per_s": 0}, "locator": {"origin_m": [-x, -y], "height_m": z, **rig}}
