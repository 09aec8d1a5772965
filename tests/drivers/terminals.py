"""The real serial driver, listening to a pseudo-terminal."""

import threading
import time

from rtdaq.drivers.serial_port import SerialPort
from rtdaq.events import Condition, SerialBytes


class Listener:
    def __init__(self, path):
        self.events = []
        self._stop = threading.Event()
        self._port = SerialPort("gps", str(path), 115200, self.events.append)
        self._thread = threading.Thread(target=self._port.run, args=(self._stop,))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    @property
    def data(self):
        return b"".join(event.data for event in self.events if isinstance(event, SerialBytes))

    @property
    def troubles(self):
        return [event for event in self.events if isinstance(event, Condition)]

    def wait_until_open(self):
        self.wait(lambda: self._port.is_open)

    def wait(self, condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline, self.troubles
            time.sleep(0.002)
