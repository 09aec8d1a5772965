import json

import pytest
import shapely

from rtdaq.cli.site_plan import gaps, plan
from rtdaq.errors import InputError
from rtdaq.site.boundary import Boundary
from rtdaq.site.boundary_files import read_boundary
from rtdaq.site.shapes import area_of
from rtdaq.site.site import Site
from rtdaq.timing.projection import Projection

FEET = 2240
FIELD = Boundary(area_of(shapely.box(680_000, 420_000, 680_030, 420_004)), epsg=FEET)


@pytest.fixture
def site(tmp_path):
    Site.create(tmp_path / "site", boundary=FIELD).close()
    return tmp_path / "site"


def test_a_plan_runs_along_the_site_and_is_written_in_the_grids_unit(site, tmp_path, capsys):
    plan(site, spacing=1.0, output=tmp_path / "plan.csv", as_json=True)
    said = json.loads(capsys.readouterr().out)
    assert (said["lines"], said["heading_deg"], said["length_m"]) == (4, pytest.approx(90), pytest.approx(120))
    header, first = (row.split(",") for row in (tmp_path / "plan.csv").read_text().splitlines()[:2])
    assert header == ["line", "easting_ft", "northing_ft", "epsg", "latitude", "longitude"]
    assert float(first[1]) == pytest.approx(680_000 * 3937 / 1200, abs=0.01)

    plan(site, output=tmp_path / "plan.geojson")
    start = json.loads((tmp_path / "plan.geojson").read_text())["features"][0]["geometry"]["coordinates"][0]
    assert Projection(FEET).grid(*start[::-1]) == pytest.approx((680_000, 420_003.5), abs=0.01)
    with pytest.raises(InputError, match="no line that ends where it began"):
        read_boundary(tmp_path / "plan.geojson")


def test_a_file_that_is_in_the_way_changes_neither_it_nor_the_plan(site, tmp_path, capsys):
    plan(site, spacing=1.0, output=tmp_path / "plan.csv")
    with pytest.raises(InputError, match="--force"):
        plan(site, spacing=2.0, output=tmp_path / "plan.csv")
    plan(site)
    assert capsys.readouterr().out.splitlines()[-1] == "The plan has 4 lines at 90°, 1 m apart, 120 m in all."


def test_a_site_with_no_run_is_one_gap(site, capsys):
    gaps(site, as_json=True)
    assert json.loads(capsys.readouterr().out)["area_m2"] == pytest.approx(120)
