"""Going over stored soundings again, and giving the site's ids to what is new."""

import math

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.messages import Message
from rtdaq.site import writing
from rtdaq.site.harvest import Version
from rtdaq.site.link import target_from
from rtdaq.site.merging import USUAL_WIDTH_M, Merge
from rtdaq.site.recall import tiles_around
from rtdaq.site.site import Site, SiteRun
from rtdaq.tracking.survey.grid import apart_m
from rtdaq.tracking.survey.site_targets import WITHDRAWN, is_same, series_of, site_id


def settle(site: Site, *, locked: bool = False) -> None:
    """Search the last metres of the runs whose daemon was killed. `locked` says that the caller is the daemon now."""
    for run in [run for run in site.runs() if run.state == "live"]:
        with site.writing():
            if site.run(run.number) != run or (not locked and site.has_daemon()):
                continue
            for device in site.devices(run.number):
                setup = site.setup(run.number, device)
                review(site, run, device, [np.array(place) for place in (setup.unsearched if setup else ())])
            writing.join_swaths(site, run.number)
            writing.set_state(site, run.number, "cut")


def review(site: Site, run: SiteRun, device: str, places: list[Floats]) -> None:
    """Search these places again with all the site's soundings, on behalf of one run."""
    if places:
        with site.writing():
            tiles = {tile for place in places for tile in tiles_around(place, 0.0)}
            writing.write_versions(site, run.number, named(site, Merge(site, run, device, tiles).review(places), []))


def named(site: Site, versions: list[Version], published: list[Message]) -> list[Version]:
    """Those that are new to the site get its ids. Those that came and went before they had one are left out."""
    versions = [v for v in versions if series_of(v.message["id"]) < math.inf or WITHDRAWN not in v.message["flags"]]
    new = [version.message for version in versions if series_of(version.message["id"]) == math.inf]
    new.sort(key=lambda message: int(message["id"].partition("-")[2]))
    names: dict[str | None, str] = {}
    for message in new:
        nearest = min(published, key=lambda each: apart_m(place_of(each), place_of(message)), default=None)
        if nearest and _is_same(nearest, message) and nearest["id"] not in names.values():
            names[message["id"]] = nearest["id"]
    if unnamed := [message["id"] for message in new if message["id"] not in names]:
        series = writing.new_series(site)
        names |= {name: site_id(series, number) for number, name in enumerate(unnamed, 1)}

    def renamed(message: Message) -> Message:
        ids = {key: message[key] for key in ("id", "merged_into") if message.get(key)}
        return message | {key: names.get(name) if series_of(name) == math.inf else name for key, name in ids.items()}

    return [version._replace(message=renamed(version.message)) for version in versions]


def _is_same(one: Message, other: Message) -> bool:
    return is_same(target_from(one, None), place_of(other), tuple(other["flags"]), USUAL_WIDTH_M)


def place_of(target: Message) -> Floats:
    return np.array([target["easting"], target["northing"]])
