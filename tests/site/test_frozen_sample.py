"""A site in format 1, which every later release must open. Never make it again: add a new sample for a new format.

It holds two made-up walks with a magnetometer. Between them one of the two items was dug.
"""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import msgpack
import numpy as np
import pytest
import shapely
import zstandard

from harness.site_runs import add, places_of
from rtdaq.site import database
from rtdaq.site.digs import history
from rtdaq.site.plan_store import stored_plan
from rtdaq.site.site import Site
from rtdaq.site.strip import strip_items
from tests.running import json_lines, rtdaq
from tests.site.walks import ITEMS, B, extract_once, walk

SAMPLE = Path(__file__).with_name("format-1")
PAGE = Path(__file__).parents[2] / "docs" / "site-format.md"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "site")


def columns(db):
    tables = [row[0] for row in db.execute("SELECT name FROM sqlite_schema WHERE type = 'table'")]
    return {
        name: [row[1] for row in db.execute(f"PRAGMA table_info({name})")] for name in tables if "sqlite" not in name
    }


def test_it_opens_with_all_that_it_holds(folder):
    with Site(folder) as site:
        dug, other = targets = add(site)
        assert places_of(targets) == pytest.approx(np.array(ITEMS), abs=0.011)
        assert (dug["dig"]["note"], dug["anomaly"], other["dig"]) == ("60 mm, fuzed", "gone", None)
        assert [entry["event"] for entry in history(site, "T1-2")] == ["fitted", "dug", "fitted"]
        assert (site.boundary.ground.area, len(stored_plan(site).lines) > 5) == (22, True)
        assert [each.item.name for each in strip_items(site)] == ["ISO-1"]


def test_a_new_run_is_fitted_along_with_its_soundings(folder, monkeypatch):
    extract_once(monkeypatch)
    with Site(folder) as site:
        targets = add(site, walk(4, (B,)))
    assert [(each["id"], each["anomaly"]) for each in targets] == [("T1-1", "gone"), ("T1-2", None)]
    assert targets[1]["passes"] > 8


def test_the_commands_list_it_and_record_a_dig(folder):
    assert "not checked since" in rtdaq("site", "dig", folder, "T1-2", "scrap", "--note", "\x1b[2J").stdout
    (status,) = json_lines("site", "status", folder)
    assert [status[key] for key in ("runs", "targets", "dug", "gone", "unchecked")] == [2, 2, 2, 1, 1]
    assert status["covered_share"] == pytest.approx(0.615, abs=0.001)
    listed = rtdaq("site", "targets", folder).stdout
    assert "the anomaly is gone" in listed
    assert "\x1b" not in listed


def test_the_format_page_is_enough_to_read_it(folder):
    def unpacked(body):
        def array(entry):
            is_array = entry.keys() == {"dtype", "shape", "data"}
            return np.frombuffer(entry["data"], entry["dtype"]).reshape(entry["shape"]) if is_array else entry

        return msgpack.unpackb(body, object_hook=array)

    with closing(sqlite3.connect(folder / "site.sqlite")) as db:
        query = "SELECT message, source FROM targets JOIN history ON number = version WHERE id = 'T1-2'"
        message, source = map(unpacked, db.execute(query).fetchone())
        x, y, count, body = db.execute("SELECT x, y, count, body FROM soundings").fetchone()
        boundary = shapely.from_wkb(db.execute("SELECT value FROM facts WHERE name = 'boundary'").fetchone()[0])
        setup, tables = unpacked(db.execute("SELECT body FROM setups").fetchone()[0]), columns(db)
    soundings = unpacked(zstandard.decompress(body))
    assert [message["easting"], message["northing"], -message["depth"]] == source["position"].tolist()
    assert soundings["values"].shape == (count, 1, 1)
    assert (soundings["position"][:, :2] // 4 == (x, y)).all()
    assert [part.area for part in boundary.geoms] == [24, 2]
    names = [*tables, *(name for each in tables.values() for name in each), *soundings, *source, *setup]
    assert [name for name in names if f"`{name}`" not in PAGE.read_text()] == []


def test_a_change_of_the_tables_needs_a_new_version(folder, tmp_path):
    with Site(folder) as frozen, Site.create(tmp_path / "new") as new:
        assert (database.VERSION, columns(new.db)) == (1, columns(frozen.db))
