"""A disk that stalls, fails and fills on request, for a daemon that knows nothing of it. Linux only."""

import subprocess
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class FaultyDisk:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        library = folder / "faulty_disk.so"
        compiler = sysconfig.get_config_var("CC").split()[0]
        source = Path(__file__).with_suffix(".c")
        subprocess.run([compiler, "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
        self.environment = {"LD_PRELOAD": str(library), "FAULTY_DISK": str(folder)}

    @contextmanager
    def having(self, trouble: str, size_bytes: int = 0) -> Iterator[None]:
        """`stall`, `error`, or `free` with the bytes that are."""
        draft = self._folder / "draft"
        with draft.open("wb") as file:
            file.truncate(size_bytes)
        path = draft.rename(self._folder / trouble)
        try:
            yield
        finally:
            path.unlink(missing_ok=True)
