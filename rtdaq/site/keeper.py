"""The daemon's side of a site. A thread of its own uses the database, so that the pipeline never waits for it."""

import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import structs

from rtdaq.commands import acknowledgement
from rtdaq.config import Config
from rtdaq.errors import RtdaqError
from rtdaq.events import Command, Condition, Event
from rtdaq.messages import Message
from rtdaq.record.format import Header
from rtdaq.site import database
from rtdaq.site.digs import Dig, record_dig, undo_dig
from rtdaq.site.harvest import TOPICS
from rtdaq.site.link import Taken
from rtdaq.site.live import LiveRun
from rtdaq.site.reviewing import settle
from rtdaq.site.site import Site

HAND_OVER_S = 0.5
PATIENCE_S = 10.0  # Before the operator is told that the site is behind.
_MOST_PARCELS = 240  # Two minutes of a disk that hangs.
_WAIT_MS, _LAST_WAIT_MS = 300, 4000  # For another writer. But for the last, the next parcel tries again.
_ANSWER_S, _CLOSE_S = 2.5, 5.0


class _Request(NamedTuple):
    name: str
    arguments: dict[str, Any]
    answer: Future[str]


class _Parcel(NamedTuple):
    messages: list[Message]
    taken: list[Taken]
    requests: list[_Request]
    last: bool


class SiteKeeper:
    """`start`, `see`, `hand_over_if_due` and `finish` are for the pipeline's thread."""

    def __init__(self, folder: Path) -> None:
        with ExitStack() as stack:
            self._site = site = stack.enter_context(Site(folder))
            stack.callback(os.close, site.lock(f"a daemon is adding to {site.folder} already, or it is being rebuilt"))
            settle(site, locked=True)
            self._stack = stack.pop_all()
        self._parcels: queue.SimpleQueue[_Parcel] = queue.SimpleQueue()
        self._requests: queue.SimpleQueue[_Request] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._keep, name="site", daemon=True)
        self._messages: list[Message] = []
        self._run: LiveRun | None = None
        self._handed_s = self._kept_s = time.monotonic()
        self._failure, self._told = "", ""

    def on_grid(self, config: Config) -> Config:
        return replace(config, pose=structs.replace(config.pose, epsg=self._site.epsg or config.pose.epsg))

    def start(
        self, config: Config, header: Header, take: Callable[[], list[Taken]], put: Callable[[Event], None]
    ) -> None:
        """Before any device is armed."""
        self._take, self._put = take, put
        self._run = LiveRun(self._site, config, header)
        self._handed_s = self._kept_s = time.monotonic()
        self._site.db.execute(f"PRAGMA busy_timeout = {_WAIT_MS}")
        put(structs.replace(self._run.first, host_ns=time.monotonic_ns()))
        self._thread.start()

    def status(self) -> dict[str, Any]:
        """For `health`, once a second. A disk that hangs is noticed here, on a thread that never touches it."""
        run, trouble = self._run, self._trouble()
        if trouble != self._told:
            self._told, text = trouble, trouble or "The site is being added to again"
            self._put(Condition(time.monotonic_ns(), "site", "not_adding", bool(trouble), text))
        path = str(self._site.folder).encode(errors="backslashreplace").decode()
        state = "behind" if trouble else "adding"
        return {"path": path, "run": run and run.number, "revision": run and run.revision, "state": state}

    def see(self, message: Message) -> None:
        if message["topic"] in TOPICS:
            self._messages.append(message)

    def hand_over_if_due(self) -> None:
        if time.monotonic() - self._handed_s >= HAND_OVER_S or not self._requests.empty():
            self._hand_over(last=False)

    def obey(self, name: str, arguments: dict[str, Any]) -> str:
        """`dig` or `dig.undo`, from the control thread. The answer comes once the result is on the disk."""
        self._requests.put(_Request(name, arguments, answer := Future[str]()))
        try:
            return answer.result(_ANSWER_S)
        except TimeoutError:
            if answer.cancel():
                raise RtdaqError("the site is busy, and nothing was recorded: try again") from None
            return "Not confirmed, since the site's disk is slow: look at the target before trying again"

    def finish(self) -> None:
        """If the disk hangs, the run stays in the site as a kill would leave it."""
        if self._run:
            self._hand_over(last=True)
            self._thread.join(_CLOSE_S)

    def close(self) -> None:
        if not self._thread.is_alive():
            self._stack.close()

    def _trouble(self) -> str:
        if self._run is None:
            return ""
        if self._run.refusal:
            return f"Nothing is added to the site: {self._run.refusal}"
        if self._handed_s - self._kept_s > PATIENCE_S:
            reason = self._failure or "its disk has stalled"
            return f"The site is not being kept up: {reason}. Stop until it is. The recording is not affected"
        lost = "Some readings did not reach the site. After the run, add its recording with `rtdaq site add`"
        return lost if self._run.has_lost else ""

    def _hand_over(self, *, last: bool) -> None:
        if self._run is None:
            return
        requests = [self._requests.get() for _ in range(self._requests.qsize())]
        parcel, self._messages = _Parcel(self._messages, self._take(), requests, last), []
        self._handed_s = time.monotonic()
        if last or self._parcels.qsize() < _MOST_PARCELS:
            self._parcels.put(parcel)
        else:
            self._run.has_lost = True

    def _keep(self) -> None:
        run, dug = self._run, list[str]()
        assert run is not None
        while True:
            parcel, had_lost = self._parcels.get(), True
            with self._forgiving():
                run.gather(parcel.messages, parcel.taken, last=parcel.last)
                had_lost = False
            run.has_lost |= had_lost
            if not (self._parcels.empty() or parcel.requests or parcel.last):
                continue
            written = False
            with self._forgiving():
                if parcel.last:
                    self._site.db.execute(f"PRAGMA busy_timeout = {_LAST_WAIT_MS}")
                run.write(last=parcel.last)
                written = True
            if parcel.last:
                return
            dug += filter(None, map(self._serve, parcel.requests))
            with self._forgiving():
                for known in run.news(dug):
                    self._put(structs.replace(known, host_ns=time.monotonic_ns()))
                dug.clear()
                if written:
                    self._kept_s, self._failure = time.monotonic(), ""

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        """No trouble with the site may end the run, whose recording can make up for it."""
        try:
            with database.explained(self._site.folder):
                yield
        except Exception as error:
            self._failure = str(error) if isinstance(error, RtdaqError) else repr(error)

    def _serve(self, request: _Request) -> str | None:
        """Returns the id of the target that has changed."""
        name, arguments, answer = request
        if not answer.set_running_or_notify_cancel():
            return None
        try:
            if name == "dig":
                target_id = record_dig(self._site, Dig.of(arguments))[0]
            else:
                target_id = undo_dig(self._site, arguments["id"])
        except Exception as error:
            answer.set_exception(error)
            return None
        self._put(Command(time.monotonic_ns(), name, arguments := arguments | {"id": target_id}))
        answer.set_result(acknowledgement(name, arguments))
        return target_id
