"""The map of how deep the site was looked at, for the page. It takes as long as a replay, so a process works it out."""

import asyncio
import os
import sys
from contextlib import suppress
from pathlib import Path

import msgspec
import numpy as np

from rtdaq.errors import RtdaqError
from rtdaq.qc.page.layer import Frame
from rtdaq.site.site import Site

_BANDS = 5
_STEPS_M = (0.05, 0.1, 0.2, 0.25, 0.5, 1.0, 2.0, 5.0)


def depth_choices(site: Site) -> Frame:
    # These bring in the survey engine, which a page with no site should not wait for.
    from rtdaq.site.depth import CAUTION
    from rtdaq.site.depth_item import DEFAULT_ITEM, site_entries

    items = list(dict.fromkeys(entry.name for entry in site_entries(site)))
    return {"items": items, "usual": DEFAULT_ITEM, "caution": CAUTION}


async def depth_frame(folder: Path, item: str) -> Frame:
    """`trouble` says why there is no map."""
    words = sys.executable, "-P", "-m", __name__, str(folder), item
    child = await asyncio.create_subprocess_exec(
        *words, stdin=asyncio.subprocess.DEVNULL, stdout=asyncio.subprocess.PIPE
    )
    try:
        output = (await child.communicate())[0]
    finally:
        with suppress(ProcessLookupError):
            child.kill()
    return {"trouble": "it could not be worked out"} if child.returncode else dict(msgspec.json.decode(output))


def banded(folder: Path, item: str) -> Frame:
    """Each cell is a byte, north first: 0 where nothing looked, or else n for a depth of at least n − 1 steps."""
    from rtdaq.site.depth import depth_map
    from rtdaq.site.depth_item import find_item

    with Site(folder) as site:
        depths = depth_map(site, find_item(site, item))
    if (raster := depths.raster()) is None:
        raise RtdaqError("no ground is covered yet")
    usual_m = float(np.nanquantile(raster.depths_m, 0.9))
    step_m = next((step for step in _STEPS_M if _BANDS * step > usual_m), _STEPS_M[-1])
    bands = np.nan_to_num(np.minimum(raster.depths_m // step_m, _BANDS - 1) + 1).astype(np.uint8)
    place = {"corner": (raster.west, raster.north), "cell_m": raster.cell_m, "columns": bands.shape[1]}
    return {"item": depths.item, **place, "step_m": step_m, "bands": bands.tobytes()}


if __name__ == "__main__":
    os.nice(19)  # Acquisition comes first.
    try:
        frame = banded(Path(sys.argv[1]), sys.argv[2])
    except RtdaqError as error:
        frame = {"trouble": str(error)}
    sys.stdout.buffer.write(msgspec.json.encode(frame))
