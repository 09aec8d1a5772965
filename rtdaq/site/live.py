"""A run that is under way, in the site's database: what it finds is written, and what the site knows is told to it."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from msgspec import structs

from rtdaq.arrays import Floats
from rtdaq.config import Config
from rtdaq.errors import InputError
from rtdaq.events import Known
from rtdaq.messages import Message
from rtdaq.record.format import Header
from rtdaq.site import writing
from rtdaq.site.harvest import Harvest, corners
from rtdaq.site.link import Taken
from rtdaq.site.recall import Recall
from rtdaq.site.site import Bounds, Site
from rtdaq.tracking.survey.site_engine import RECALL_WIDTHS

_MOST_SOUNDINGS = 40_000  # That wait for a database which cannot be written.
_AHEAD_M = 1.0
_JOIN_EVERY = 120  # Writes.


class LiveRun:
    """The caller holds the site's `lock`. The run's ids are set aside before it can publish one."""

    def __init__(self, site: Site, config: Config, header: Header) -> None:
        with site.writing():
            series = writing.new_series(site)
            self.number = writing.new_run(site, header.run, header.config, series)
        self.first = Known(0, site.fact("uid"), series, self.number)  # For the pipeline, before any device is armed.
        self.has_lost = False  # Something that only the recording can make up for.
        self.refusal = ""  # Why nothing is being added.
        self.revision, self._boundary = site.revision, site.boundary
        self._site, self._harvest = site, Harvest(config)
        self._recalls: dict[str, Recall] = {}
        self._sensors: dict[str, list[Floats]] = {}  # Where each instrument's were last.
        self._reach_m: dict[str, float] = {}
        self._folder: Path | None = None
        self._bounds: Bounds | None = None  # These four are as they were last written.
        self._state: object = None
        self._joined, self._writes = 0, 0

    def gather(self, messages: list[Message], taken: list[Taken], *, last: bool = False) -> None:
        """As `Harvest.add`. It does not touch the database."""
        self._harvest.add(messages, taken, last=last)
        for health in (message for message in messages if message["topic"] == "health"):
            if folder := health.get("recording", {}).get("folder"):
                self._folder = Path(folder)
        for each in taken:
            self._reach_m[each.device] = RECALL_WIDTHS * each.width_m + _AHEAD_M
            if each.soundings:
                self._sensors[each.device] = [sounding["position"][0] for sounding in each.soundings[-each.drives :]]
        findings = self._harvest.findings
        if sum(piece.size for piece in findings.pieces) > _MOST_SOUNDINGS:
            self.has_lost, findings.pieces, findings.swaths = True, [], []

    def write(self, *, last: bool = False) -> None:
        """In one transaction. If that fails, it all waits for the next time."""
        site, findings = self._site, self._harvest.findings
        self._check_place()
        if self.refusal:
            findings.pieces, findings.swaths, findings.versions, findings.bounds = [], [], {}, self._bounds
        state = [setup.unsearched for setup in findings.setups.values()], self._folder
        if not (findings.pieces or findings.swaths or findings.versions or state != self._state or last):
            return
        with site.writing() as revision:
            writing.write_findings(site, self.number, findings)
            written = writing.write_versions(site, self.number, findings.versions.values())
            if self._folder:
                writing.set_folder(site, self.number, self._folder)
            joined = self._joined
            if last or self._writes % _JOIN_EVERY == _JOIN_EVERY - 1:
                joined = writing.join_swaths(site, self.number, 0 if last else joined)
            if last:
                writing.set_state(site, self.number, "cut" if self.has_lost else "whole")
        for device, recall in self._recalls.items():
            recall.wrote((each for each in written if findings.versions[each].message["device"] == device), revision)
        findings.pieces, findings.swaths, findings.versions = [], [], {}
        self._joined, self._writes, self._state, self._bounds = joined, self._writes + 1, state, findings.bounds

    def news(self, also: Iterable[str] = ()) -> list[Known]:
        """What the pipeline has not been told of the ground near the cart, and of these targets wherever they are."""
        site, news, also = self._site, list[Known](), list(also)
        with site.reading():
            if site.revision != self.revision:
                self.revision, self._boundary = site.revision, site.boundary
            try:
                for device in () if self.refusal else self._harvest.findings.setups:
                    if device not in self._recalls:
                        self._recalls[device] = Recall(site, structs.replace(self.first, instrument=device))
                    news += self._recalls[device].news(also)
                    news += self._recalls[device].around(self._sensors.get(device, ()), self._reach_m[device])
            except Exception:
                self._recalls.clear()  # They take for told what now is not.
                raise
        return news

    def _check_place(self) -> None:
        """A cart that was started with the wrong site must not add to it."""
        findings = self._harvest.findings
        places = [place[:2] for each in self._sensors.values() for place in each] or corners(findings.bounds)
        try:
            if places:
                writing.check_grid(self._site, findings.epsg)
                if self._site.epsg not in (None, findings.epsg):
                    raise InputError(f"the site has been put on EPSG:{self._site.epsg} since the run began: restart")
                if self._boundary:
                    self._boundary.check_near("the cart", np.array(places))
        except InputError as error:
            self.refusal = self.refusal or str(error)
        else:
            self.refusal = ""
