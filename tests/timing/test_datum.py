import json
import math
import os
import struct
import subprocess
import sys

import numpy as np
import pytest

from harness.clock_scenarios import gga
from rtdaq.events import SerialBytes
from rtdaq.timing.projection import Projection
from rtdaq.timing.settings import GpsSettings, PoseSettings
from tests.timing.runs import navigate

FOOT_M = 1200 / 3937


def dms(degrees, minutes, seconds):
    return math.copysign(abs(degrees) + minutes / 60 + seconds / 3600, degrees)


# Each with its datum, its grid, its latitude and longitude, and its published easting and northing in metres.
# Three marks of the US National Geodetic Survey, and the example in EPSG's Guidance Note 7-2, all in feet.
MARKS = {
    "HS5109": (6318, 6420, dms(37, 41, 7.22359), dms(-121, 55, 59.92453), 6146924.90 * FOOT_M, 2075186.11 * FOOT_M),
    "AG9976": (4152, 2918, dms(30, 17, 10.51249), dms(-97, 44, 21.71739), 3115243.14 * FOOT_M, 10077391.26 * FOOT_M),
    "AH1137": (4152, 2920, dms(27, 47, 33.06028), dms(-97, 5, 14.88633), 1440942.49 * FOOT_M, 17179470.57 * FOOT_M),
    "EPSG 9802": (4267, 32040, 28.5, -96, 2963503.91 * FOOT_M, 254759.80 * FOOT_M),
}
TP09 = (4258, 27700, 51.48936564950, -0.11992557180, 530624.974, 178388.464)  # The Ordnance Survey's.


def placed(datum, epsg, latitude, longitude):
    events = [SerialBytes(0, "gps", gga("120000.00", latitude, longitude))]
    run = navigate(events, gps=GpsSettings(datum_epsg=datum), pose=PoseSettings(epsg=epsg))
    fix = run.topic("gps.fix")[0].fields
    return (fix["easting"], fix["northing"]), fix, run


@pytest.mark.parametrize("name", MARKS)
def test_on_the_grids_own_datum_a_published_point_is_met_to_the_centimetre(name):
    point, fix, run = placed(*MARKS[name][:4])
    assert math.dist(point, MARKS[name][4:]) < 0.01
    assert (fix["sigma_m"], run.events("datum")) == (None, [])


@pytest.mark.parametrize("mark", [TP09, (0, *TP09[1:]), (0, *MARKS["HS5109"][1:]), (4269, *MARKS["HS5109"][1:])])
def test_a_shift_of_datum_is_reported_and_its_uncertainty_covers_the_difference(mark):
    point, fix, run = placed(*mark[:4])
    (told,) = run.events("datum")
    assert math.dist(point, mark[4:]) <= max(fix["sigma_m"], 0.02) < 5
    assert fix["sigma_m"] >= told["accuracy_m"] > 0
    assert all(name in told["text"] for name in (told["transformation"], *told["files"]))
    assert "4277" not in told["text"]  # To call the receiver's datum OSGB36 would put it 100 m out.


def test_the_grid_file_that_is_named_is_used_once_it_is_there(tmp_path):
    """A made-up file of that name, which shifts nothing."""

    def records(**values):
        kinds = {
            int: lambda v: struct.pack("<i4x", v),
            float: lambda v: struct.pack("<d", v),
            bytes: lambda v: v.ljust(8),
        }
        return b"".join(key.encode().ljust(8) + kinds[type(value)](value) for key, value in values.items())

    data = records(NUM_OREC=11, NUM_SREC=11, NUM_FILE=1, GS_TYPE=b"SECONDS", VERSION=b"", SYSTEM_F=b"", SYSTEM_T=b"")
    data += records(MAJOR_F=1.0, MINOR_F=1.0, MAJOR_T=1.0, MINOR_T=1.0)
    data += records(SUB_NAME=b"ALL", PARENT=b"NONE", CREATED=b"", UPDATED=b"", S_LAT=180000.0, N_LAT=187200.0)
    data += records(E_LONG=-3600.0, W_LONG=3600.0, LAT_INC=3600.0, LONG_INC=3600.0, GS_COUNT=9) + bytes(9 * 16)
    (tmp_path / "log").write_bytes(gga("120000.00", *TP09[2:4]))
    command = [sys.executable, "-m", "rtdaq", "gps", tmp_path / "log", "--json"]
    command += ["--set=pose.epsg=27700", "--set=gps.datum_epsg=4258"]
    environment = os.environ | {"PROJ_USER_WRITABLE_DIRECTORY": str(tmp_path)}
    name = "uk_os_OSTN15_NTv2_OSGBtoETRS.tif"
    assert name in subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
    (tmp_path / name).write_bytes(data)
    fix = json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)
    assert (fix["easting"], fix["northing"]) == pytest.approx(placed(4277, *TP09[1:4])[0], abs=0.001)
    assert fix["sigma_m"] < 0.04


def test_with_no_grid_named_the_utm_zone_is_on_the_receivers_datum():
    _, fix, run = placed(4269, 0, 20.0, -155.5)
    assert (fix["epsg"], run.events("datum")) == (26905, [])


@pytest.mark.parametrize(("epsg", "latitude", "longitude"), [(2227, 37.7, -121.9), (27572, 47.0, 2.0), (31467, 50, 9)])
def test_arrays_points_and_the_way_back_agree_in_metres(epsg, latitude, longitude):
    projection = Projection(epsg)
    eastings, northings = projection.grids(np.array([np.nan, latitude]), np.array([0, longitude]))
    point = projection.grid(latitude, longitude)
    assert (np.isnan(eastings[0]), eastings[1], northings[1]) == (True, *point)
    assert Projection(epsg).geographic(*point) == pytest.approx((latitude, longitude), abs=1e-7)
    assert projection.distortion(latitude, longitude, point)[1] == pytest.approx(1, abs=0.001)


@pytest.mark.parametrize(
    ("epsg", "cause"), [(26905, "that grid's own is 4269"), (4978, "latitude"), (7, "not a known")]
)
def test_a_datum_that_is_no_system_of_latitude_and_longitude_is_refused(epsg, cause):
    with pytest.raises(ValueError, match=cause):
        GpsSettings(datum_epsg=epsg)
