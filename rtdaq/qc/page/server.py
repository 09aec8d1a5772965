"""Serves the page's files, and talks to each open page over one WebSocket."""

import asyncio
import logging
import socket
import time
from collections import deque
from contextlib import closing, suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Any

import msgspec
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response

from rtdaq.commands import check_command
from rtdaq.errors import RtdaqError
from rtdaq.publish.control import STATUS, request
from rtdaq.publish.sockets import KeyFolder
from rtdaq.qc.page.access import Access
from rtdaq.qc.page.depth import depth_frame
from rtdaq.qc.page.feed import Feed, Input
from rtdaq.qc.page.files import Files, refusal
from rtdaq.qc.page.layer import Frame

_FRAME_S = 0.07  # The least time between two frames of news.
_POLL_S = 0.015
_HEARTBEAT_S = 0.25
_SILENT_S = 1.5
_MOST_PAGES = 32
_MOST_QUEUED = 30  # A page that is further behind than this many frames starts afresh.
_REQUEST_BYTES = 2**15

_ENCODER = msgspec.json.Encoder(enc_hook=lambda value: list(value) if isinstance(value, deque) else value.tolist())


class _Ask(msgspec.Struct):
    """What a page may send: a command, the target whose curves it wants, or the input whose spectrum it shows."""

    id: int = 0
    command: str | None = None
    arguments: dict[str, Any] = {}
    token: str = ""
    spectrum: Input | None = None
    curves: str | None = None


class _Plan(msgspec.Struct, forbid_unknown_fields=True):
    """The arguments of `plan`, a command that the server carries out itself."""

    heading_deg: float | None = None
    spacing_m: float | None = None
    fill: bool = False


class _Depth(msgspec.Struct, forbid_unknown_fields=True):
    """The same for `depth`."""

    item: Annotated[str, msgspec.Meta(max_length=200, pattern=r"^[^\0]*$")]


@dataclass(eq=False)
class _Page:
    frames: asyncio.Queue[bytes] = field(default_factory=asyncio.Queue)
    has_whole: bool = False
    spectrum: Input | None = None


class PageServer:
    def __init__(self, stream: str, control: str, keys: KeyFolder, access: Access) -> None:
        self._control, self._keys, self._access = control, keys, access
        self._files = Files()
        self._feed = Feed(stream, keys)
        self._pages: set[_Page] = set()
        self._depth: asyncio.Task[None] | None = None

    async def run(self, listener: socket.socket, stop: asyncio.Event) -> None:
        # A tablet that drives out of range is routine, and is not worth a traceback in the journal.
        quiet = logging.Logger("websockets", logging.CRITICAL)
        options: dict[str, Any] = {"compression": None, "max_size": _REQUEST_BYTES, "server_header": None}
        with closing(self._feed):
            async with serve(
                self._attend, sock=listener, process_request=self._screen, logger=quiet, close_timeout=0.5, **options
            ):
                await self._broadcast(stop)

    def _screen(self, connection: ServerConnection, asked: Request) -> Response | None:
        """Answers plain requests. None lets a WebSocket open."""
        host, origin = (", ".join(asked.headers.get_all(name)) for name in ("Host", "Origin"))
        if not self._access.knows(host):
            return refusal(HTTPStatus.FORBIDDEN, "Open this page by the cart's address or by its own name.")
        path = asked.path.partition("?")[0]
        if path != "/live":
            return self._files.response(path, host)
        if not self._access.is_own_origin(origin, host):
            return refusal(HTTPStatus.FORBIDDEN, "Only the QC page itself may connect here.")
        if len(self._pages) >= _MOST_PAGES:
            return refusal(HTTPStatus.SERVICE_UNAVAILABLE, f"{_MOST_PAGES} pages are open already.")
        return None

    async def _broadcast(self, stop: asyncio.Event) -> None:
        sent_s = 0.0
        while not stop.is_set():
            started_s = time.monotonic()
            news = self._feed.news()
            due = bool(news) or started_s - sent_s >= _HEARTBEAT_S
            sent_s = started_s if due else sent_s
            self._send(news if due else None)
            spectra = self._feed.spectra({page.spectrum for page in self._pages if page.spectrum})
            for page in self._pages:
                if page.spectrum and page.spectrum in spectra:
                    page.frames.put_nowait(self._stamped({"spectrum": spectra[page.spectrum], "of": page.spectrum}))
            await asyncio.sleep(max(0.002, started_s + (_FRAME_S if news else _POLL_S) - time.monotonic()))

    def _send(self, news: Frame | None) -> None:
        frame = self._stamped(news) if news is not None and self._pages else None
        for page in self._pages:
            if page.frames.qsize() > _MOST_QUEUED:
                page.has_whole = False
                while not page.frames.empty():
                    page.frames.get_nowait()
            if not page.has_whole:
                page.has_whole = True
                page.frames.put_nowait(self._stamped(self._feed.board.whole()))
            elif frame:
                page.frames.put_nowait(frame)

    def _stamped(self, frame: Frame) -> bytes:
        """With the times from which a page works out how old its verdict is, however slow the link."""
        feed = self._feed
        stamp = {"sent_s": time.monotonic(), "silent_s": min(feed.silent_s, 1e9), "trouble": feed.trouble}
        return _ENCODER.encode({**frame, **stamp})

    async def _attend(self, connection: ServerConnection) -> None:
        page = _Page()
        self._pages.add(page)
        writer = asyncio.create_task(self._write(connection, page))
        try:
            with suppress(ConnectionClosed, msgspec.DecodeError):
                async for text in connection:
                    ask = msgspec.json.decode(text, type=_Ask)
                    if ask.curves is not None:
                        curves = self._feed.board.curves(ask.curves)
                        await connection.send(_ENCODER.encode({"answer": ask.id, "curves": curves}), text=True)
                    elif ask.command is None:
                        page.spectrum = ask.spectrum
                    else:
                        answer = await self._answer(ask.command, ask)
                        await connection.send(_ENCODER.encode({"answer": ask.id, **answer}), text=True)
        finally:
            self._pages.remove(page)
            writer.cancel()

    async def _write(self, connection: ServerConnection, page: _Page) -> None:
        with suppress(ConnectionClosed):
            while True:
                await connection.send(await page.frames.get(), text=True)

    async def _answer(self, command: str, ask: _Ask) -> Frame:
        if not self._access.admits(ask.token):
            return {"ok": False, "needs_token": True, "text": "The controls need the token that `rtdaq qc` was given"}
        shown_run = self._feed.board.run if self._feed.silent_s < _SILENT_S else None
        try:
            if command == "plan":
                await asyncio.to_thread(self._check_run, shown_run)
                return {"ok": True, "text": await self._plan(msgspec.convert(ask.arguments, _Plan))}
            if command == "depth":
                return {"ok": True, "text": self._start_depth(msgspec.convert(ask.arguments, _Depth).item)}
            check_command(command, ask.arguments)
            return {"ok": True, "text": await asyncio.to_thread(self._pass_on, command, ask.arguments, shown_run)}
        except (RtdaqError, msgspec.ValidationError) as error:
            return {"ok": False, "text": str(error)}

    async def _plan(self, asked: _Plan) -> str:
        board = self._feed.board
        work = self._feed.worker.submit(
            board.ground.plan, asked.heading_deg, asked.spacing_m, asked.fill, board.guide.place
        )
        return await asyncio.wrap_future(work)

    def _start_depth(self, item: str) -> str:
        """One map at a time, which all pages share."""
        board, ground = self._feed.board, self._feed.board.ground

        async def work(folder: Path) -> None:
            depth = await depth_frame(folder, item)
            if board.ground is ground:
                board.show_depth(depth)

        if ground.folder is None:
            raise RtdaqError("the map of depths needs a site: start the daemon with --site")
        if self._depth:
            self._depth.cancel()
        board.show_depth({"item": item})
        self._depth = asyncio.create_task(work(ground.folder))
        return "Working out the depths. The first time may take minutes"

    def _pass_on(self, command: str, arguments: dict[str, Any], shown_run: str | None) -> str:
        if command != "transmitter.off":  # Switching off is always safe.
            self._check_run(shown_run)
        return str(request(self._control, command, arguments, self._keys)["text"])

    def _check_run(self, shown_run: str | None) -> None:
        """A page that shows a replay must not steer a cart that happens to be running."""
        if shown_run:
            try:
                run = request(self._control, STATUS, keys=self._keys, timeout_s=1.5)["health"]["run"]
            except RtdaqError as error:
                raise RtdaqError(f"{error}. A replay takes no commands") from None
            if run != shown_run:
                raise RtdaqError(f"the daemon at {self._control} is not the run shown here. A replay takes no commands")
