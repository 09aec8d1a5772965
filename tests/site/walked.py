"""Sites made of imported magnetometer walks over dipoles, which are quick to make and to add."""

from datetime import datetime, timedelta

import numpy as np
import shapely

from harness.magnetometer_runs import imported
from rtdaq.site.adding import add_runs
from rtdaq.site.boundary import Boundary
from rtdaq.site.site import Site
from tests.tracking.survey.made_up import EARTH_NT, Magnetometer

EAST, NORTH, EPSG = 752_500.0, 3_643_400.0, 32611

_DIP, _BEARING = np.degrees([np.arcsin(-EARTH_NT[2] / np.linalg.norm(EARTH_NT)), np.arctan2(*EARTH_NT[:2])])
_SETTINGS = (
    f"pose.epsg={EPSG}",
    f"magnetometer.height_m={Magnetometer.height_m}",
    f"magnetometer.targets.inclination_deg={_DIP}",
    f"magnetometer.targets.declination_deg={_BEARING}",
)


def walk(folder, *parts, settings=()):
    """Each part is the UTC at which it begins, the x of its lines, which run from y = 0 to 6, and what is buried."""
    rows, random, sensor = [], np.random.default_rng(0), Magnetometer()
    for start, lines, dipoles in parts:
        track = sensor.track(lines, 6.0)
        fields_nt = np.linalg.norm(EARTH_NT) + random.normal(0, 0.1, len(track))
        fields_nt += sum(sensor.signal(track, each)[:, 0, 0] for each in dipoles)
        for number, ((x, y, _), field_nt) in enumerate(zip(track["position"], fields_nt, strict=True)):
            when = datetime.fromisoformat(start) + timedelta(seconds=number / 10 + 2 * lines.index(x))
            rows.append(f"{when.isoformat(timespec='milliseconds')}Z,{EAST + x:.3f},{NORTH + y:.3f},{field_nt:.2f}\n")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "walk.csv").write_text("time,easting,northing,field\n" + "".join(rows))
    return imported(folder / "walk.csv", *_SETTINGS, *settings)


def boundary(west, south, east, north):
    outline = shapely.box(EAST + west, NORTH + south, EAST + east, NORTH + north)
    return Boundary(shapely.MultiPolygon([outline]), epsg=EPSG)


def site_of(folder, runs, edges=None):
    with Site.create(folder, EPSG, edges and boundary(*edges)) as site:
        assert [outcome.error for outcome in add_runs(site, runs)] == [None] * len(runs)
    return folder


def listed(path, *items, header="name,easting,northing"):
    """A file of known items, each a name, an x, a y and any further cells."""
    rows = (",".join(map(str, (name, EAST + x, NORTH + y, *more))) for name, x, y, *more in items)
    path.write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
    return path
