"""A site's part of a report."""

from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

from rtdaq.office.batch import Outcome, Progress, silent
from rtdaq.office.report import site_verdicts, verdicts
from rtdaq.office.report.page import template
from rtdaq.office.report.run_remarks import remarks_of
from rtdaq.office.report.site_maps import SiteMaps
from rtdaq.office.site_records import SiteRecords, places_in
from rtdaq.office.survey import Unresolved
from rtdaq.qc.settings import QcSettings
from rtdaq.site.coverage import Coverage
from rtdaq.site.depth import CAUTION, depth_map
from rtdaq.site.depth_item import DEFAULT_ITEM, find_item
from rtdaq.site.seeds import score_seeds
from rtdaq.site.shapes import within
from rtdaq.site.site import Site
from rtdaq.site.strip_days import strip_days
from rtdaq.targets import counted_targets, is_unresolved


@dataclass(frozen=True)
class SiteReport:
    """A job for `batch.run_all`, which hands out the site's runs in its turn."""

    overrides: tuple[str, ...] = ()
    seeds: Path | None = None
    item: str | None = DEFAULT_ITEM  # None for no map of depths.
    library: Path | None = None
    needed_m: float | None = None
    jobs: int = 1
    cluster: str | None = None

    def __call__(self, folder: Path, progress: Progress = silent) -> Outcome:
        with Site(folder) as site, site.reading():
            records = SiteRecords.of(site)
            qc = records.runs[-1].config.overridden(self.overrides).qc if records.runs else QcSettings()
            item = None if self.item is None else find_item(site, self.item, self.library)
            seeds = score_seeds(self.seeds, site, records.rows, records.coverage) if self.seeds else None
            remarks = remarks_of(records.runs, self.overrides, self.jobs, self.cluster, progress)
            days, doubtful = strip_days(site, self.overrides), {run for run, each in remarks.items() if each.doubts}
            in_doubt_m2 = _resting_m2(site, records, doubtful)
            unverified_m2 = _resting_m2(site, records, {run for day in days if day.faults for run in day.runs})
            doubtful.update(run for day in days if day.shows_a_fault for run in day.runs)
            workers: dict[str, Any] = {"jobs": self.jobs, "cluster": self.cluster, "progress": progress}
            depths = depth_map(site, item, left_out=doubtful, **workers) if item else None
        unresolved, covered, fitted = _open_targets(records)
        checks = [
            site_verdicts.coverage(records),
            site_verdicts.runs(records, remarks, in_doubt_m2),
            site_verdicts.strip(records, days, unverified_m2),
            site_verdicts.depth(depths, self.needed_m, records.coverage.smallest_gap_m2),
            verdicts.placing(fitted, qc),
            verdicts.unresolved(unresolved, covered),
            site_verdicts.digs(records),
            *([verdicts.known_items(*seeds)._replace(check="Blind seeds")] if seeds else []),
        ]
        tally, to_dig = verdicts.Tally.of(checks), f"{counted_targets(records.to_dig)} to dig"
        html = template("site.html").render(
            site=records,
            qc=qc,
            checks=checks,
            tally=tally,
            to_dig=to_dig,
            maps=SiteMaps.of(records, unresolved),
            unresolved=unresolved,
            depths=depths,
            caution=CAUTION,
            days=days,
            seeds=seeds,
            remarks=remarks,
        )
        details: dict[str, Any] = {
            "site": records.name,
            "passed": not tally.failed,
            "runs": len(records.runs),
            "targets": len(records.rows),
            "to_dig": len(records.to_dig),
            "unresolved": len(unresolved),
            "covered_share": records.coverage.covered_share,
            "gaps": [
                {"area_m2": gap.area_m2, "easting": gap.place[0], "northing": gap.place[1]} for gap in records.gaps
            ],
            "depth": depths and depths.summary(),
            "strip": [day.record() for day in days],
            "seeds": seeds and seeds.records(),
            "checks": [check._asdict() for check in checks],
        }
        return Outcome(folder, [], tally.summary(to_dig), records.warnings(), details, html)


def _resting_m2(site: Site, records: SiteRecords, runs: set[int]) -> float:
    """The ground that only these runs have covered, if that is as much as a gap."""
    if not runs:
        return 0.0
    others = Coverage(site.boundary, (each.swaths for each in site.swaths() if each.run not in runs))
    area_m2 = records.coverage.covered_m2() - others.covered_m2()
    return area_m2 if area_m2 >= records.coverage.smallest_gap_m2 else 0.0


def _open_targets(records: SiteRecords) -> tuple[list[Unresolved], list[Unresolved], list[dict[str, Any]]]:
    """Of those still to dig: the unresolved, those of them on the site's covered ground, and the fitted ones on it."""
    to_dig, boundary = {each["id"]: is_unresolved(each) for each in records.to_dig}, records.coverage.boundary
    rows = [row for row in records.rows if row["id"] in to_dig]
    places = places_in(rows)
    inside = within(records.coverage.covered(), places)
    if boundary:
        inside &= boundary.contains(places)
    unresolved = {
        row["id"]: Unresolved(row["id"], (row["easting_m"], row["northing_m"])) for row in rows if to_dig[row["id"]]
    }
    on_site = list(compress(rows, inside))
    covered = [unresolved[row["id"]] for row in on_site if row["id"] in unresolved]
    return list(unresolved.values()), covered, [row for row in on_site if row["id"] not in unresolved]
