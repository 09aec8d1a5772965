"""A pseudo-terminal that stands in for an instrument's serial port."""

import os
import tty
from pathlib import Path
from typing import Self


class Terminal:
    def __init__(self, path: Path) -> None:
        self.path = path

    def __enter__(self) -> Self:
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path.symlink_to(os.ttyname(self._slave))
        return self

    def __exit__(self, *_: object) -> None:
        self.path.unlink()
        os.close(self._slave)
        os.close(self._master)

    def write(self, data: bytes) -> None:
        while data:
            data = data[os.write(self._master, data) :]
