"""Pass or fail, for each check of a site's report."""

import math
from collections.abc import Mapping, Sequence

from rtdaq.messages import counted
from rtdaq.office.report.run_remarks import Remarks
from rtdaq.office.report.verdicts import State, Verdict, listed
from rtdaq.office.site_records import SiteRecords
from rtdaq.office.text import digits
from rtdaq.site.depth import DepthMap
from rtdaq.site.strip_days import Day


def coverage(records: SiteRecords) -> Verdict:
    cover, gaps = records.coverage, records.gaps
    found = f"{counted(len(gaps), 'gap')}, {digits(sum(gap.area_m2 for gap in gaps))} m² in all" if gaps else "No gap"
    limit = "No gap inside the boundary"
    if cover.boundary is None or cover.covered_share is None:
        found = f"No boundary is set, so what is missing is unknown. {found} between the lines"
        return Verdict("Coverage", "fail", f"{found}; {digits(cover.covered_m2())} m² covered", limit)
    share = math.floor(1000 * cover.covered_share + 1e-6) / 10  # Never rounded up to all of it.
    found += f"; {share:g}% of {digits(cover.boundary.ground.area)} m² covered"
    return Verdict("Coverage", "fail" if gaps else "pass", found, limit)


def runs(records: SiteRecords, remarks: Mapping[int, Remarks], resting_m2: float) -> Verdict:
    """`resting_m2` is the ground that only the runs in doubt have covered."""
    doubtful = [number for number, each in remarks.items() if each.doubts]
    unread = [run.number for run in records.runs if run.number not in remarks]
    found = [counted(len(records.runs), "run")]
    if doubtful:
        found.append(f"in doubt: {listed(doubtful)}; {_to_redo(resting_m2)}")
    if unread:
        found.append(f"no recording at hand of {listed(unread)}")
    state: State = "fail" if resting_m2 else "unchecked" if unread or not records.runs else "pass"
    return Verdict("Runs", state, "; ".join(found), "No ground rests on a run in doubt")


def depth(depths: DepthMap | None, needed_m: float | None, smallest_m2: float) -> Verdict:
    limit = "None is set" if needed_m is None else f"At least {needed_m:g} m everywhere"
    if depths is None:
        return Verdict("Depth of detection", "unchecked", "Not worked out", limit)
    summary = depths.summary()
    if not summary["area_m2"]:
        return Verdict(
            "Depth of detection", "unchecked" if needed_m is None else "fail", "No covered ground with raw data", limit
        )
    found = f"{depths.item}: median {summary['median_m']:.2f} m, least {summary['least_m']:.2f} m"
    found += f"; unknown on {digits(depths.unmapped_m2)} m²" if depths.unmapped_m2 >= smallest_m2 else ""
    if needed_m is None:
        return Verdict("Depth of detection", "unchecked", found, limit)
    if failed := (short_m2 := depths.shallower_m2(needed_m)) >= smallest_m2:
        found += f"; less than is needed on {digits(short_m2)} m²"
    return Verdict("Depth of detection", "fail" if failed else "pass", found, limit)


def strip(records: SiteRecords, days: Sequence[Day], resting_m2: float) -> Verdict:
    """`resting_m2` is the ground that was covered only on days that failed."""
    limit = "Passed at the start and the end of each day"
    if not days:
        return Verdict("Verification strip", "unchecked", "No run yet" if records.strip else "None is set", limit)
    dates, failed = {day.date for day in days}, sorted({day.date for day in days if day.faults})
    found = f"{len(dates) - len(failed)} of {counted(len(dates), 'day')} passed"
    found += f"; failed: {listed(failed)}; {_to_redo(resting_m2)}" if failed else ""
    latest = max(dates)  # While that one fails, the instrument is not known to work.
    return Verdict("Verification strip", "fail" if resting_m2 or latest in failed else "pass", found, limit)


def digs(records: SiteRecords) -> Verdict:
    dug, limit = [each for each in records.targets if each["dig"]], "No anomaly remains"
    if not dug:
        return Verdict("Digs", "unchecked", "None yet", limit)
    gone, remains = ([each["id"] for each in dug if each["anomaly"] == word] for word in ("gone", "remains"))
    found = f"{len(dug):,} dug: {len(gone):,} gone, {len(dug) - len(gone) - len(remains):,} not passed over again"
    found += f"; still there: {listed(remains)}" if remains else ""
    return Verdict("Digs", "fail" if remains else "pass" if gone else "unchecked", found, limit)


def _to_redo(area_m2: float) -> str:
    return f"{digits(area_m2)} m² must be driven again" if area_m2 else "other runs cover that ground"
