"""Made-up walks over the same ground, each imported and processed once for all tests."""

import copy
import tempfile
from functools import cache
from pathlib import Path

from harness.site_runs import walked
from rtdaq.site import adding
from rtdaq.site.extraction import extract

ITEMS = A, B = (0.6, 1.5, 0.3), (1.3, 4.6, 0.4)
LINES = (0.0, 0.5, 1.0, 1.5, 2.0)
_FOLDER = tempfile.TemporaryDirectory(prefix="rtdaq-")


@cache
def walk(day, items=ITEMS, lines=LINES, **options):
    return walked(Path(tempfile.mkdtemp(dir=_FOLDER.name)), items, lines, day, 6.0, **options)


@cache
def _extracted(folder, size):
    return extract(folder, lambda *_: None)


def extract_once(monkeypatch):
    """What a recording gives does not depend on the site."""

    def remembered(folder, progress):
        return copy.deepcopy(_extracted(folder, sum(path.stat().st_size for path in folder.iterdir())))

    monkeypatch.setattr(adding, "extract", remembered)
