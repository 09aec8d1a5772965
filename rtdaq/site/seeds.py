"""Blind seeds: items that were buried without the crew's knowledge. Nothing of them is ever written into a site."""

from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

from rtdaq.errors import InputError
from rtdaq.site.coverage import Coverage
from rtdaq.site.known_items import Item, Row, Score, on_site, places_of, read_items, score, unit_of
from rtdaq.site.shapes import within
from rtdaq.site.site import Site


class Seeds(NamedTuple):
    scores: list[Score]  # Of those that were found, and those that should have been.
    unsurveyed: list[Item]  # They lie on ground that is not covered.

    def records(self) -> list[dict[str, Any]]:
        found = [_record(each, "found" if each.target else "missed") for each in self.scores]
        return found + [_record(Score(item, None, None), "not covered") for item in self.unsurveyed]


def score_seeds(path: Path, site: Site, targets: Sequence[Row], coverage: Coverage) -> Seeds:
    keep_off_cart(path, site.folder)
    scores = score(items := on_site(read_items(path), unit_of(path), site), targets)
    covered = within(coverage.covered(), places_of(items))
    due = [inside or each.target is not None for each, inside in zip(scores, covered, strict=True)]
    return Seeds(list(compress(scores, due)), [item for item, each in zip(items, due, strict=True) if not each])


def keep_off_cart(path: Path, site_folder: Path) -> None:
    if path.expanduser().resolve().is_relative_to(site_folder.resolve()):
        raise InputError(
            f"{path} tells where the seeds are, so keep it out of the site's folder, which goes on the cart"
        )


def _record(found: Score, result: str) -> dict[str, Any]:
    item, target = found.item, found.target or {}
    return {
        "name": item.name,
        "result": result,
        "easting": item.easting,
        "northing": item.northing,
        "target": target.get("id"),
        "rank": target.get("rank"),
        "offset_m": found.offset_m,
        "depth_error_m": found.depth_error_m,
        "dig_kind": target.get("dig_kind"),
    }
