import json

import pyproj
import pytest

from rtdaq.site.known_items import on_grid, read_items


def test_the_simulators_items_are_moved_to_a_runs_grid_in_feet(tmp_path):
    item = {"kind": "rod", "number": 0, "easting": 752545.5, "northing": 3643437.6, "depth": 0.3}
    (path := tmp_path / "truth.json").write_text(json.dumps({"version": 1, "epsg": 32611, "targets": [item]}))
    (moved,) = on_grid(read_items(path), 2224, 4269)
    feet = pyproj.Transformer.from_crs(26911, 2224, always_xy=True).transform(item["easting"], item["northing"])
    assert moved[1:3] == pytest.approx([0.3048 * each for each in feet], abs=0.002)
    assert on_grid(read_items(path), 32611, 0) == read_items(path)
