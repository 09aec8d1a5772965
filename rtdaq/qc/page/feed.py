"""The server's ear on the stream."""

import logging
import math
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from shapely.errors import ShapelyError

from rtdaq.errors import InputError
from rtdaq.messages import Message
from rtdaq.publish.sockets import KeyFolder
from rtdaq.publish.subscriber import Subscription, subscribe
from rtdaq.publish.topics import RAW_PREFIX, REPEATED
from rtdaq.qc.page.board import TOPICS, Board
from rtdaq.qc.page.ground import Ground, Update
from rtdaq.qc.page.layer import Frame
from rtdaq.qc.page.spectrum import InputSpectrum, reading_spectrum

Input = tuple[str, str]  # A device, and one of its raw inputs or of its readings' signals.

_DRAIN_S = 0.2  # Under a flood, such as a fast replay, pages must still be told something.
_SURVEY_S = 0.5
_SPECTRUM_S = 0.5
# Health comes once a second, or less often in a slow replay, during which other messages show that the stream lives.
_HEALTH_SLACK_S = 10.0

_log = logging.getLogger("rtdaq")


class Feed:
    def __init__(self, endpoint: str, keys: KeyFolder) -> None:
        self.board = Board()
        self.trouble = ""  # Why the latest message could not be shown.
        self.worker = ThreadPoolExecutor(1, "ground")  # The one thread that touches `board.ground`.
        self._surveying: tuple[Ground, Future[Update]] | None = None
        self._endpoint, self._keys = endpoint, keys
        self._stream = subscribe(endpoint, *TOPICS, keys=keys)
        self._raw: dict[str, Subscription] = {}
        self._inputs: dict[str, list[str]] = {}
        self._spectra: dict[Input, InputSpectrum] = {}
        self._heard_s = self._health_s = self._surveyed_s = self._transformed_s = -math.inf

    @property
    def silent_s(self) -> float:
        return time.monotonic() - min(self._heard_s, self._health_s + _HEALTH_SLACK_S)

    def news(self) -> Frame:
        for message in self._drain(self._stream):
            self._take(message)
        self._survey()
        return self.board.news()

    def _survey(self) -> None:
        if self._surveying and self._surveying[1].done():
            (ground, work), self._surveying = self._surveying, None
            if ground is self.board.ground:  # The map has not been cleared meanwhile.
                try:
                    self.board.show(work.result())
                except ShapelyError as error:
                    self._complain(f"some of the coverage could not be worked out ({error!r})")
        if self._surveying is None and time.monotonic() - self._surveyed_s >= _SURVEY_S:
            self._surveyed_s = time.monotonic()
            self._surveying = self.board.ground, self.worker.submit(self.board.survey())

    def spectra(self, wanted: set[Input]) -> dict[Input, Frame]:
        """Those that have changed, and now and then the `choices` that the device offers.

        Raw data is heavy, so it is asked for only while someone looks at a spectrum.
        """
        self._spectra = {key: self._spectra.get(key) or InputSpectrum(key[1]) for key in wanted}
        devices = {device for device, _ in wanted} & self.board.rates_hz.keys()
        for device in self._raw.keys() - devices:
            self._raw.pop(device).close()
        for device in devices - self._raw.keys():
            self._raw[device] = subscribe(self._endpoint, RAW_PREFIX + device, keys=self._keys)
        changed = {}
        for device, blocks in self._raw.items():
            for block in self._drain(blocks):
                self._inputs[device] = block["channels"]
                for key, spectrum in self._spectra.items():
                    if key[0] == device and (frame := spectrum.take(block)):
                        changed[key] = frame
        if time.monotonic() - self._transformed_s < _SPECTRUM_S:
            return changed
        self._transformed_s = time.monotonic()
        for device, name in wanted:
            layer = self.board.layers.get(device)
            signals = layer.signals if layer else []
            if layer and name in signals:
                changed[device, name] = reading_spectrum(layer.recent(name), layer.about["unit"]) or {}
            changed.setdefault((device, name), {})["choices"] = [*signals, *self._inputs.get(device, ())]
        return changed

    def close(self) -> None:
        self.worker.shutdown(cancel_futures=True)
        for subscription in (self._stream, *self._raw.values()):
            subscription.close()

    def _drain(self, subscription: Subscription) -> Iterator[Message]:
        end_s = time.monotonic() + _DRAIN_S
        try:
            while time.monotonic() < end_s and (message := subscription.receive(0)):
                yield message
        except InputError as error:
            self._complain(str(error))

    def _take(self, message: Message) -> None:
        try:
            self.board.take(message)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            self._complain(f"a message on {message['topic']} could not be shown ({error!r})")
            return
        # What a stalled daemon kept for newcomers is no sign of life.
        if REPEATED not in message["flags"]:
            self._heard_s = time.monotonic()
        if message["topic"] == "health":
            self._health_s = time.monotonic()

    def _complain(self, trouble: str) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            _log.warning("%s", trouble)
