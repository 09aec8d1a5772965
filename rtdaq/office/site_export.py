"""A site's hand-off files: its one dig list, and the tables that go with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from rtdaq.messages import counted
from rtdaq.office.batch import Outcome, Progress, silent
from rtdaq.office.dig_list import in_unit, write_dig_csv, write_geojson, write_rows
from rtdaq.office.export import described, publish
from rtdaq.office.grid_unit import GridUnit
from rtdaq.office.site_records import SiteRecords
from rtdaq.office.staging import Staging, staging
from rtdaq.office.text import iso_time
from rtdaq.site.site import Site
from rtdaq.site.strip_days import Day, Reading, strip_days
from rtdaq.targets import counted_targets, is_unresolved

_DETAILS = ("site", "epsg", "runs", "targets", "unresolved", "dug", "covered_share")
_RUN_COLUMNS = ("number", "run", "start_utc", "seconds", "instruments", "state", "epsg", "folder")
_DRIVE_COLUMNS = ("date", "device", "run", "time_utc", "role", "tolerance", "offset_limit_m")


@dataclass(frozen=True)
class SiteExport:
    """A job for `batch.run_all`."""

    format: Literal["csv", "geojson"]  # The readings are exported run by run.
    output: Path
    name: str | None = None  # Fit for a file name.
    force: bool = False

    def __call__(self, folder: Path, progress: Progress = silent) -> Outcome:
        with Site(folder) as site, site.reading():
            records = SiteRecords.of(site)
            days = strip_days(site) if self.format == "csv" else []
        stem = f"{max(records.dates, default='undated')}_{self.name or records.name}"
        warnings, unit = records.warnings(), GridUnit.of(records.epsg)
        if records.gaps:
            area_m2 = sum(gap.area_m2 for gap in records.gaps)
            warnings.append(f"the coverage has {counted(len(records.gaps), 'gap')}, of {area_m2:,.1f} m² in all")
        unresolved = [row for row in records.rows if "unresolved" in row["flags"].split()]
        if any(map(is_unresolved, records.to_dig)):
            warnings.append(f"the dig list has {counted(len(unresolved), 'unresolved target')}")
        gaps = [_gap(number, records, unit) for number in range(len(records.gaps))]
        with staging(self.output, self.force) as out:
            if self.format == "geojson":
                path, title = out.path(f"{stem}_dig-list.geojson"), f"site {records.name}"
                warnings += write_geojson(records.rows, records.epsg, records.datum_epsg, title, path)
            else:
                _write_tables(records, gaps, days, stem, out)
            description = described(self.format, records.epsg, records.datum_epsg) | {
                "site": records.name,
                "coordinate_system": records.grid(),
                "warnings": warnings,
                "runs": [run.name for run in records.runs],
                "targets": len(records.rows),
                "dug": sum(bool(each["dig"]) for each in records.targets),
                "unresolved": len(unresolved),
                "unresolved_places": [
                    in_unit({key: row[key] for key in ("id", "easting_m", "northing_m")}, unit) for row in unresolved
                ],
                "covered_share": records.coverage.covered_share,
                "coverage_gaps": gaps,
            }
            files = publish(out, stem, description)
        summary = f"{counted_targets(records.targets)} from {counted(len(records.runs), 'run')}"
        return Outcome(folder, files, summary, warnings, {key: description[key] for key in _DETAILS})


def _write_tables(
    records: SiteRecords, gaps: list[dict[str, Any]], days: Sequence[Day], stem: str, out: Staging
) -> None:
    write_dig_csv(records.rows, records.epsg, out.path(f"{stem}_dig-list.csv"))
    header = ("gap", "area_m2", *GridUnit.of(records.epsg).columns, "epsg", "width_m", "height_m")
    write_rows(out.path(f"{stem}_gaps.csv"), header, (gap.values() for gap in gaps))
    runs = (
        (
            *(run.number, run.name, iso_time(run.start_ns), round(run.seconds, 1), " ".join(run.config.instruments)),
            *(run.state, run.epsg or None, run.folder and str(run.folder)),
        )
        for run in records.runs
    )
    write_rows(out.path(f"{stem}_runs.csv"), _RUN_COLUMNS, runs)
    if records.strip:
        rows = (
            (*((day | drive)[key] for key in _DRIVE_COLUMNS), *map(_short, item.values()))
            for day in map(Day.record, days)
            for drive in day["drives"]
            for item in drive["items"]
        )
        write_rows(out.path(f"{stem}_strip.csv"), (*_DRIVE_COLUMNS, *Reading._fields), rows)


def _short(value: object) -> object:
    return float(f"{value:.4g}") if isinstance(value, float) else value


def _gap(index: int, records: SiteRecords, unit: GridUnit) -> dict[str, Any]:
    gap = records.gaps[index]
    (easting, northing), (west, south, east, north) = gap.place, gap.box
    row = {"gap": f"G{index + 1}", "area_m2": round(gap.area_m2, 3), "easting_m": easting, "northing_m": northing}
    sizes = {"width_m": round(east - west, 2), "height_m": round(north - south, 2)}
    return in_unit(row | {"epsg": records.epsg} | sizes, unit)
