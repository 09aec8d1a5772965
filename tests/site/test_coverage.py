import numpy as np
import pytest
import shapely

from rtdaq.qc.settings import QcSettings
from rtdaq.readings import UNSOUND
from rtdaq.site.boundary import Boundary
from rtdaq.site.coverage import Coverage
from rtdaq.site.shapes import area_of
from rtdaq.site.swaths import Swaths, Tracks, swaths_of

SITE = np.array([752_545.3, 3_643_434.6])


def turned(local, azimuth_deg=0.0, origin=SITE):
    sine, cosine = np.sin(np.radians(azimuth_deg)), np.cos(np.radians(azimuth_deg))
    return origin + np.array(local) @ np.array([[cosine, -sine], [sine, cosine]])


def lines(offsets_m, azimuth_deg=0.0, origin=SITE):
    return turned([(across, ahead) for across in offsets_m for ahead in np.arange(0, 40.01, 0.1)], azimuth_deg, origin)


def driven(places, sound=True, on_line=True):
    tracks = Tracks(1.0)
    for place in places.tolist():
        tracks.add([(*place, 0.0)], sound=sound, on_line=on_line)
    return tracks.take()


def rectangle(west, south, east, north, azimuth_deg=0.0):
    return area_of(shapely.Polygon(turned([(west, south), (east, south), (east, north), (west, north)], azimuth_deg)))


@pytest.mark.parametrize("azimuth_deg", [0, 30, 90])
@pytest.mark.parametrize("origin", [SITE, np.array([-20.0, -20.0])], ids=["utm", "about zero"])
def test_the_ground_between_lines_that_are_too_far_apart_is_a_gap(azimuth_deg, origin):
    coverage = Coverage(None, [driven(lines([0, 0.8, 1.6], azimuth_deg, origin))])
    assert (coverage.gaps(), coverage.covered_share, coverage.is_covered) == ([], None, False)
    coverage.add(driven(lines([3.6], azimuth_deg, origin)))
    assert [gap.area_m2 for gap in coverage.gaps()] == [pytest.approx(40, rel=0.02)]
    assert coverage.covered_m2() == pytest.approx(coverage.covered().area) == pytest.approx(3.6 * 40.8, rel=0.01)


def test_neither_the_inside_of_a_turn_nor_the_rest_of_the_field_is_a_gap():
    angles = np.linspace(0, 2 * np.pi, 100)
    turn = driven(SITE + np.column_stack([np.cos(angles), np.sin(angles) - 3]), on_line=False)
    assert Coverage(None, [driven(lines([0, 10])), turn]).gaps() == []


def test_unsound_readings_leave_a_gap_until_it_is_driven_again():
    line = lines([0])
    coverage = Coverage(None, [driven(np.concatenate([line[:100], line[200:]])), driven(line[100:200], sound=False)])
    assert sum(uncovered.area for _, _, uncovered in coverage.changes(100)) == pytest.approx(9.3, abs=0.1)
    coverage.add(driven(line[95:205], on_line=False))
    assert sum(uncovered.area for _, _, uncovered in coverage.changes(100)) < 0.01


@pytest.mark.parametrize("azimuth_deg", [0, 37])
def test_a_survey_of_one_corner_covers_its_share_of_the_boundary(azimuth_deg):
    boundary = Boundary(rectangle(0, 0, 10, 40, azimuth_deg), rectangle(6, 10, 8, 20, azimuth_deg))
    coverage = Coverage(boundary, [driven(lines([0.4, 1.2, 3.0], azimuth_deg))])
    assert coverage.covered_share == pytest.approx(2.7 * 40 / 380, rel=1e-4)
    assert [gap.area_m2 for gap in coverage.gaps()] == pytest.approx([6.5 * 40 - 20, 0.8 * 40], rel=1e-4)
    assert not coverage.is_covered
    coverage.add(driven(lines([2.1, *np.arange(3.8, 10.3, 0.8)], azimuth_deg)))
    assert (coverage.is_covered, coverage.covered_share) == (True, pytest.approx(1))


def readings(flags=()):
    common = {"topic": "mag.tensor", "device": "tmgs", "magnitude": 1.0, "line": 1}
    for sample, (easting, northing) in enumerate(lines([0]).tolist()):
        bad = 100 <= sample < 200
        yield {**common, "sample": sample, "easting": easting, "northing": northing, "flags": flags if bad else ()}


@pytest.mark.parametrize("flag", [*sorted(UNSOUND), "no_rtk"])
def test_a_reading_that_must_be_taken_again_covers_nothing(flag):
    gaps = Coverage(None, swaths_of(readings([flag]), QcSettings()).values()).gaps()
    assert [gap.area_m2 for gap in gaps] == [pytest.approx(9.3, abs=0.15)]


def test_a_fix_that_the_limits_allow_covers():
    messages = [{"topic": "gps.fix", "quality": "float"}, *readings(["no_rtk"])]
    (swaths,) = swaths_of(messages, QcSettings(gps_quality="float")).values()
    assert swaths.covered.area == pytest.approx(40 + np.pi / 4, rel=1e-3)
    assert Swaths.from_wkb(1.0, swaths.to_wkb()) == swaths
