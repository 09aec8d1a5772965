"""A stored run's survey engine, made again."""

import itertools
from dataclasses import replace

import numpy as np

from rtdaq.errors import InputError
from rtdaq.messages import Message, Result
from rtdaq.publish import wire
from rtdaq.site.setups import Setup
from rtdaq.site.site import Site, SiteRun
from rtdaq.tracking.models.magnetic import TotalField
from rtdaq.tracking.survey.engine import Engine
from rtdaq.tracking.survey.site_engine import SiteEngine
from rtdaq.tracking.survey.site_targets import site_id


def engine_of(site: Site, run: int, device: str) -> Engine:
    """With no soundings yet. `device` is one of `Site.devices`."""
    stored, setup = site.run(run), site.setup(run, device)
    if stored is None or setup is None:
        raise InputError(f"the site has no soundings of {device} from run {run}")
    return _engine(stored, setup)


def reviewing_engine(run: SiteRun, setup: Setup) -> SiteEngine:
    """For soundings that are all in the site. Its ids are of series 0, and so are not the site's yet."""
    plain, ids = _engine(run, setup), (site_id(0, number) for number in itertools.count(10**6))
    engine = SiteEngine(plain.model, replace(plain.policy, capacity=1), plain.describer, ids)
    engine.height_m = setup.height_m
    engine.targets.width_m = engine.width_m
    return engine


def message_of(result: Result, run: SiteRun, rate_hz: float) -> Message:
    """A result that no pipeline has numbered. With no sample of its own, it has the time of the run's end."""
    seconds = run.seconds if result.sample is None else result.sample / rate_hz
    time_ns = None if run.start_ns is None else run.start_ns + round(seconds * 1e9)
    envelope = {"v": wire.VERSION, "run": run.name, "seq": 0, "sample": round(seconds * rate_hz), "time_ns": time_ns}
    return {"topic": result.topic, **envelope, "flags": list(result.flags), **result.fields, "device": result.device}


def _engine(run: SiteRun, setup: Setup) -> Engine:
    stage = run.config.instruments[setup.armed.device].stage()
    list(stage.measure(setup.armed))
    engine: Engine = stage.dig_list.engine  # type: ignore[attr-defined]
    if isinstance(model := engine.model, TotalField) and setup.earth_nt:
        model.strength_nt = float(np.linalg.norm(setup.earth_nt))
        model.direction = np.array(setup.earth_nt) / model.strength_nt
    return engine
