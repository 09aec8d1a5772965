"""Taking recorded runs into a site. Each goes in whole or not at all, and one that is there already changes nothing."""

import json
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from rtdaq.errors import InputError, RtdaqError
from rtdaq.messages import Message, counted
from rtdaq.office.batch import Outcome, Progress, run_all, silent
from rtdaq.record.reader import Recording
from rtdaq.site import writing
from rtdaq.site.extraction import Extract, extract, size_of
from rtdaq.site.harvest import Findings, Version
from rtdaq.site.merging import Merge, by_place_alone, widened
from rtdaq.site.recall import tiles_around
from rtdaq.site.regridding import on_grid
from rtdaq.site.reviewing import named, place_of, settle
from rtdaq.site.site import Site, SiteRun, target_of
from rtdaq.tracking.survey.site_store import TILE_M
from rtdaq.tracking.survey.site_targets import WITHDRAWN, series_of

_NEWEST = 2**62  # The number of a run that has none yet.
_NEAR_M = 12.0


def add_runs(
    site: Site, folders: Sequence[Path], jobs: int = 1, cluster: str | None = None, progress: Progress = silent
) -> Iterator[Outcome]:
    """Each run's outcome. Its details are the `run`, whether it was `added`, and its `new` and `changed` targets."""
    settle(site)
    wanted: dict[str, Path] = {}
    for folder in folders:
        recording = Recording(folder)
        name = recording.header.run
        reason = "was named twice" if name in wanted else _reason_not_to_add(site, name, size_of(recording))
        if reason:
            _note_move(site, name, folder)
            yield _skipped(folder, name, reason)
        else:
            wanted[name] = folder
    for outcome in run_all(extract, list(wanted.values()), jobs, cluster, progress) if wanted else ():
        progress(f"{outcome.folder.name}: fitting it with the other runs", 1.0)
        yield _taken_in(site, outcome)


def rebuild(site: Site, jobs: int = 1, cluster: str | None = None, progress: Progress = silent) -> Iterator[Outcome]:
    """Work everything out afresh from the recordings, in one transaction. Ids, digs and the boundary stay."""
    lock = site.lock(f"a daemon is adding to {site.folder}; stop it before rebuilding")
    try:
        with site.writing() as revision:
            found = {run.number: run.folder for run in site.runs() if run.folder and _can_redo(site, run)}
            for run in site.runs():
                if run.number in found:
                    writing.erase_findings(site, run.number)
                    writing.set_state(site, run.number, "cut")
                else:
                    reason = "stays as it is, since its recording is not there or has no raw data"
                    yield _skipped(run.folder or Path(run.name), run.name, reason)
            for outcome in run_all(extract, list(found.values()), jobs, cluster, progress) if found else ():
                if (outcome := _taken_in(site, outcome, revision - 1)).error:
                    raise type(outcome.error)(f"{outcome.folder}: {outcome.error}; the site is unchanged")
                yield outcome
            for row in site.target_rows("t.listed AND t.revision < ? AND d.number IS NULL", revision).fetchall():
                if row["run"] in found:
                    target = target_of(row)
                    gone = {"flags": [*target["flags"], WITHDRAWN], "reason": "rebuilt", "merged_into": None}
                    writing.write_version(site, row["run"], Version(target | gone, None))
    finally:
        os.close(lock)


def _reason_not_to_add(site: Site, name: str, size_bytes: int) -> str | None:
    if (run := site.run(name)) is None or run.state == "cut":
        return None
    if run.state == "live":
        return "is being added by the daemon"
    return "is in the site already" if run.bytes == 0 or size_bytes <= run.bytes else None


def _note_move(site: Site, name: str, folder: Path) -> None:
    if (run := site.run(name)) and run.state == "whole" and not _is_recorded(run):
        with site.writing():
            writing.set_folder(site, run.number, folder)


def _is_recorded(run: SiteRun) -> Recording | None:
    try:
        recording = Recording(run.folder) if run.folder else None
    except InputError:
        return None
    return recording if recording and recording.header.run == run.name else None


def _can_redo(site: Site, run: SiteRun) -> bool:
    """A live run that kept no raw data has soundings in the site that its recording cannot give again."""
    recording = _is_recorded(run)
    return recording is not None and (recording.has_raw or not site.devices(run.number))


def _skipped(folder: Path, name: str, reason: str) -> Outcome:
    return Outcome(
        folder, summary=f"Run {name} {reason}", details={"run": name, "added": False, "new": 0, "changed": 0}
    )


def _taken_in(site: Site, outcome: Outcome, stale_until: int = 0) -> Outcome:
    found = outcome.details.pop("extract", None)
    if not isinstance(found, Extract):
        return outcome
    try:
        done = _add(site, found, stale_until)
    except RtdaqError as error:
        return replace(outcome, error=error)
    return replace(done, warnings=outcome.warnings)


def _add(site: Site, found: Extract, stale_until: int) -> Outcome:
    """The fits are made before the site is locked, and again after that only if their ground has changed meanwhile."""
    with site.reading():
        seen = site.revision, site.fact("epsg"), site.fact("boundary"), site.run(found.name)
        findings, versions = _fitted(site, found, stale_until)
    with site.writing():
        if reason := _reason_not_to_add(site, found.name, found.size_bytes):
            return _skipped(found.folder, found.name, reason)
        run = site.run(found.name)
        if seen[1:] != (site.fact("epsg"), site.fact("boundary"), run) or _has_changed(site, findings, seen[0]):
            findings, versions = _fitted(site, found, stale_until)
        number = run.number if run else writing.new_run(site, found.name, found.config)
        writing.set_folder(site, number, found.folder)
        writing.set_state(site, number, "whole", found.size_bytes)
        if run and _holds_more(site, run, findings):
            return _skipped(found.folder, found.name, "is in the site with more readings than its recording has")
        writing.erase_findings(site, number)
        writing.write_findings(site, number, findings)
        versions = named(site, versions, _ids_to_keep(site, found, findings, run))
        new = sum(site.target(each.message["id"]) is None for each in versions)
        changed = len(writing.write_versions(site, number, versions)) - new
    summary = f"Added run {found.name}: {counted(new, 'new target')}, and {changed:,} fitted again"
    if site.epsg != findings.epsg and findings.bounds:
        summary += f". It was transformed from EPSG:{findings.epsg}"
    return Outcome(
        found.folder, summary=summary, details={"run": found.name, "added": True, "new": new, "changed": changed}
    )


def _fitted(site: Site, found: Extract, stale_until: int) -> tuple[Findings, list[Version]]:
    """The run's findings on the site's grid, and the targets that change with them."""
    findings, stored = found.findings, site.run(found.name)
    facts = None, 0.0, 0, None, 0, json.dumps(found.config)
    run = stored or SiteRun(_NEWEST, found.name, found.folder, "whole", None, findings.epsg, *facts)
    if findings.bounds:
        writing.check_grid(site, findings.epsg)
    epsg = site.epsg
    if moved := epsg is not None and epsg != findings.epsg:
        findings = on_grid(findings, epsg or 0, run.config.gps.datum_epsg)
    writing.check_near(site, findings)
    run = replace(run, start_ns=findings.start_ns, seconds=findings.seconds, bounds=findings.bounds)
    versions = []
    for device in run.config.instruments:
        own = [each for each in findings.versions.values() if each.message["device"] == device]
        if tiles := {piece.tile for piece in findings.pieces if piece.device == device}:
            tiles.update(*(tiles_around(place_of(each.message), 0.0) for each in own))
            merged = Merge(site, run, device, tiles, findings).add(own, refit_all=moved, stale_until=stale_until)
        else:
            merged = by_place_alone(site, run, own)
        versions += merged
    return findings, versions


def _has_changed(site: Site, findings: Findings, since: int) -> bool:
    if findings.bounds is None:
        return False
    near = widened({piece.tile for piece in findings.pieces}, math.ceil(_NEAR_M / TILE_M))
    near.update(*(tiles_around(place_of(each.message), _NEAR_M) for each in findings.versions.values()))
    targets = "SELECT x, y FROM targets WHERE revision > ?"
    soundings = "SELECT x, y FROM soundings WHERE run IN (SELECT number FROM runs WHERE revision > ?)"
    return any(tuple(tile) in near for query in (targets, soundings) for tile in site.db.execute(query, (since,)))


def _holds_more(site: Site, run: SiteRun, findings: Findings) -> bool:
    """As when the recording was stopped for a while, or its disk failed."""
    held = site.db.execute("SELECT total(count) FROM soundings WHERE run = ?", (run.number,)).fetchone()[0]
    return bool(held > sum(piece.size for piece in findings.pieces))


def _ids_to_keep(site: Site, found: Extract, findings: Findings, run: SiteRun | None) -> list[Message]:
    """The targets that the run published under ids which nothing else can have been given. Flags may bear them."""
    if found.began_with is None or findings is not found.findings:
        return []
    series = found.began_with.series
    if (run is None or run.series != series) and series <= site.fact("series"):
        return []
    site.set_fact("series", max(series, site.fact("series")))
    return [each for each in found.published if series_of(each["id"]) == series and site.target(each["id"]) is None]
