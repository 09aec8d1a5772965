"""The daemon's side of a site. A thread of its own uses the database, so that the pipeline never waits for it."""

import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from rtdaq.arrays import Floats
from rtdaq.commands import acknowledgement
from rtdaq.config import Config
from rtdaq.errors import InputError, RtdaqError
from rtdaq.events import Command, Condition, Event, Known
from rtdaq.messages import Message
from rtdaq.record.format import Header
from rtdaq.site import database, writing
from rtdaq.site.digs import Dig, record_dig, undo_dig
from rtdaq.site.harvest import TOPICS, Harvest
from rtdaq.site.link import Taken
from rtdaq.site.recall import Recall
from rtdaq.site.reviewing import settle
from rtdaq.site.site import Bounds, Site
from rtdaq.tracking.survey.site_engine import RECALL_WIDTHS

SOURCE = "site"
HAND_OVER_S = 0.5
_MOST_PARCELS = 240  # Two minutes of a disk that hangs.
_MOST_SOUNDINGS = 40_000  # That wait for a database which cannot be written.
_WAIT_MS = 300  # For another writer. The next parcel tries again.
_PATIENCE_S = 10.0  # Before the operator is told that the site is behind.
_ANSWER_S, _CLOSE_S = 2.5, 5.0
_AHEAD_M = 1.0
_JOIN_EVERY = 120  # Parcels.

_Request = tuple[str, dict[str, Any], "Future[str]"]


class _Parcel(NamedTuple):
    messages: list[Message]
    taken: list[Taken]
    requests: list[_Request]
    last: bool


class SiteKeeper:
    """`see`, `hand_over_if_due` and `finish` are for the pipeline's thread."""

    def __init__(self, folder: Path) -> None:
        with ExitStack() as stack:
            self._site = site = stack.enter_context(Site(folder))
            stack.callback(
                os.close, site.lock(f"another daemon is adding to the site {site.folder}, or it is being rebuilt")
            )
            settle(site, locked=True)
            self._revision, self._boundary = site.revision, site.boundary
            self._stack = stack.pop_all()
        self._parcels: queue.SimpleQueue[_Parcel] = queue.SimpleQueue()
        self._requests: queue.SimpleQueue[_Request] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._keep, name="site", daemon=True)
        self._messages: list[Message] = []
        self._recalls: dict[str, Recall] = {}
        self._sensors: dict[str, list[Floats]] = {}  # Where each instrument's have lately been.
        self._run: int | None = None
        self._handed_s = self._written_s = time.monotonic()
        self._trouble, self._told = "", ""
        self._lost = self._elsewhere = False
        self._joined, self._writes = 0, 0
        self._folder: Path | None = None
        self._bounds: Bounds | None = None
        self._written: object = None

    def on_grid(self, config: Config) -> Config:
        return replace(config, pose=structs.replace(config.pose, epsg=self._site.epsg or config.pose.epsg))

    def start(
        self, config: Config, header: Header, take: Callable[[], list[Taken]], put: Callable[[Event], None]
    ) -> None:
        """Before any device is armed. The run's ids are set aside in the site before it can publish one."""
        site, self._take, self._put, self._harvest = self._site, take, put, Harvest(config)
        with site.writing():
            series = writing.new_series(site)
            self._run = writing.new_run(site, header.run, header.config, series)
        self._known = Known(time.monotonic_ns(), site.fact("uid"), series, self._run)
        site.db.execute(f"PRAGMA busy_timeout = {_WAIT_MS}")
        put(self._known)
        self._thread.start()

    def status(self) -> dict[str, Any]:
        """For `health`, once a second. A disk that hangs is noticed here, on a thread that never touches it."""
        behind_s = time.monotonic() - self._written_s
        trouble = self._trouble if self._elsewhere or behind_s > _PATIENCE_S else ""
        if self._lost:
            trouble = "Some readings could not be added to the site. After the run, add it with `rtdaq site add`"
        elif self._run and not trouble and behind_s > _PATIENCE_S and self._parcels.qsize() > 1:
            trouble = "The site's disk has stalled, so the site is not being added to. Stop until it catches up"
        if trouble != self._told and self._run:
            self._told, text = trouble, trouble or "The site is being added to again"
            self._put(Condition(time.monotonic_ns(), SOURCE, "not_adding", bool(trouble), text))
        state = "behind" if trouble else "adding"
        return {"path": _text(self._site.folder), "run": self._run, "revision": self._revision, "state": state}

    def see(self, message: Message) -> None:
        if message["topic"] in TOPICS:
            self._messages.append(message)

    def hand_over_if_due(self) -> None:
        if self._thread.ident and (time.monotonic() - self._handed_s >= HAND_OVER_S or not self._requests.empty()):
            self._hand_over(last=False)

    def obey(self, name: str, arguments: dict[str, Any]) -> str:
        """`dig` or `dig.undo`, from the control thread. The answer comes once the result is on the disk."""
        self._requests.put((name, arguments, answer := Future[str]()))
        try:
            return answer.result(_ANSWER_S)
        except TimeoutError:
            if answer.cancel():
                raise RtdaqError("the site is busy, and nothing was recorded: try again") from None
            return "Not confirmed, since the site's disk is slow: look at the target before trying again"

    def finish(self) -> None:
        if self._thread.ident:
            self._hand_over(last=True)
            self._thread.join(_CLOSE_S)

    def close(self) -> None:
        if not self._thread.is_alive():
            self._stack.close()

    def _hand_over(self, *, last: bool) -> None:
        requests = [self._requests.get() for _ in range(self._requests.qsize())]
        parcel, self._messages = _Parcel(self._messages, self._take(), requests, last), []
        self._handed_s = time.monotonic()
        if last or self._parcels.qsize() < _MOST_PARCELS:
            self._parcels.put(parcel)
        else:
            self._lost = True

    def _keep(self) -> None:
        while True:
            parcel, dug = self._parcels.get(), []
            self._attempt(self._gather, parcel)
            if parcel.last:
                self._site.db.execute(f"PRAGMA busy_timeout = {_CLOSE_S * 800:.0f}")
                self._attempt(self._write, True)
                return
            if self._parcels.empty() or parcel.requests:
                self._attempt(self._write, False)
                for request in parcel.requests:
                    dug += self._serve(*request)
                self._attempt(self._tell, dug)

    def _attempt(self, work: Callable[[Any], None], argument: object) -> None:
        """No trouble with the site may end the run, whose recording can make up for it."""
        try:
            with database.explained(self._site.folder):
                work(argument)
        except Exception as error:
            reason = str(error) if isinstance(error, RtdaqError) else repr(error)
            self._trouble = f"The site is not being kept up: {reason}. The recording is not affected"
            self._lost |= work == self._gather
            if work == self._tell:
                self._written_s = -_PATIENCE_S

    def _gather(self, parcel: _Parcel) -> None:
        self._harvest.add(parcel.messages, parcel.taken, last=parcel.last)
        findings = self._harvest.findings
        for message in parcel.messages:
            if message["topic"] == "health" and (folder := message.get("recording", {}).get("folder")):
                self._folder = Path(folder)
        for each in (each for each in parcel.taken if each.soundings):
            drives = round(each.setup.signature[0])
            self._sensors[each.device] = [sounding["position"][0] for sounding in each.soundings[-drives:]]
        self._reach_m = {each.device: RECALL_WIDTHS * each.width_m + _AHEAD_M for each in parcel.taken}
        if sum(piece.size for piece in findings.pieces) > _MOST_SOUNDINGS:
            self._lost, findings.pieces, findings.swaths = True, [], []

    def _write(self, last: bool) -> None:
        site, findings, run = self._site, self._harvest.findings, self._known.run
        if self._is_elsewhere():
            findings.pieces, findings.swaths, findings.versions, findings.bounds = [], [], {}, self._bounds
        state = {device: setup.unsearched for device, setup in findings.setups.items()}, self._folder
        if findings.pieces or findings.swaths or findings.versions or state != self._written or last:
            with site.writing() as revision:
                writing.write_findings(site, run, findings)
                written = writing.write_versions(site, run, findings.versions.values())
                if self._folder:
                    writing.set_folder(site, run, self._folder)
                joined = self._joined
                if last or self._writes % _JOIN_EVERY == _JOIN_EVERY - 1:
                    joined = writing.join_swaths(site, run, 0 if last else joined)
                if last:
                    writing.set_state(site, run, "cut" if self._lost else "whole")
            for device, recall in self._recalls.items():
                recall.wrote(
                    (each for each in written if findings.versions[each].message["device"] == device), revision
                )
            findings.pieces, findings.swaths, findings.versions = [], [], {}
            self._joined, self._writes, self._written, self._bounds = joined, self._writes + 1, state, findings.bounds
        self._written_s = time.monotonic()

    def _is_elsewhere(self) -> bool:
        """A cart that was started with the wrong site must not add to it."""
        findings, places = self._harvest.findings, [place for each in self._sensors.values() for place in each]
        try:
            if findings.bounds:
                writing.check_grid(self._site, findings.epsg)
                if self._site.epsg not in (None, findings.epsg):
                    raise InputError(f"the site has been put on EPSG:{self._site.epsg} since the run began; restart")
            if self._boundary and places:
                self._boundary.check_near("the cart", np.array(places)[:, :2])
        except InputError as error:
            self._trouble, self._elsewhere = (
                self._trouble if self._elsewhere else f"Nothing is added to the site: {error}",
                True,
            )
        else:
            self._elsewhere = False
        return self._elsewhere

    def _serve(self, name: str, arguments: dict[str, Any], answer: "Future[str]") -> list[str]:
        if not answer.set_running_or_notify_cancel():
            return []
        try:
            with database.explained(self._site.folder):
                if name == "dig":
                    target_id = record_dig(self._site, Dig.of(arguments))[0]
                else:
                    target_id = undo_dig(self._site, arguments["id"])
        except Exception as error:
            answer.set_exception(error)
            return []
        self._put(Command(time.monotonic_ns(), name, arguments := arguments | {"id": target_id}))
        answer.set_result(acknowledgement(name, arguments))
        return [target_id]

    def _tell(self, dug: list[str]) -> None:
        site = self._site
        with site.reading():
            if site.revision != self._revision:
                self._revision, self._boundary = site.revision, site.boundary
            for device in () if self._elsewhere else self._harvest.findings.setups:
                if device not in self._recalls:
                    self._recalls[device] = Recall(site, structs.replace(self._known, instrument=device))
                recall = self._recalls[device]
                for known in chain(
                    recall.news(dug), recall.around(self._sensors.get(device, ()), self._reach_m[device])
                ):
                    self._put(structs.replace(known, host_ns=time.monotonic_ns()))


def _text(path: Path) -> str:
    return str(path).encode(errors="backslashreplace").decode()
