"""Pass or fail, for each check of a site's report."""

import math
from collections.abc import Mapping, Sequence

from rtdaq.messages import counted
from rtdaq.office.report.run_remarks import Remarks
from rtdaq.office.report.verdicts import State, Verdict, listed
from rtdaq.office.site_records import SiteRecords
from rtdaq.office.text import digits
from rtdaq.site.coverage import Coverage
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


def runs(records: SiteRecords, remarks: Mapping[int, Remarks], trusted: Coverage) -> Verdict:
    """`trusted` is the coverage of the runs that are not in doubt."""
    doubtful = [number for number, each in remarks.items() if each.doubts]
    unread = [run.number for run in records.runs if run.number not in remarks]
    lost_m2 = records.coverage.covered_m2() - trusted.covered_m2()
    failed = bool(doubtful) and lost_m2 >= records.coverage.smallest_gap_m2
    found = [counted(len(records.runs), "run")]
    if doubtful:
        found += [f"in doubt: {listed(doubtful)}", f"{digits(lost_m2)} m² not" if failed else "all"]
        found[-1] += " driven again"
    if unread:
        found.append(f"no recording at hand of {listed(unread)}")
    state: State = "fail" if failed else "unchecked" if unread or not records.runs else "pass"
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


def strip(records: SiteRecords, days: Sequence[Day]) -> Verdict:
    limit = "Passed at the start and the end of each day"
    if not days:
        return Verdict("Verification strip", "unchecked", "No run yet" if records.strip else "None is set", limit)
    dates, failed = {day.date for day in days}, sorted({day.date for day in days if day.faults})
    found = f"{len(dates) - len(failed)} of {counted(len(dates), 'day')} passed"
    found += f"; failed: {listed(failed)}" if failed else ""
    return Verdict("Verification strip", "fail" if failed else "pass", found, limit)


def digs(records: SiteRecords) -> Verdict:
    dug, limit = [each for each in records.targets if each["dig"]], "No anomaly remains"
    if not dug:
        return Verdict("Digs", "unchecked", "None yet", limit)
    gone, remains = ([each["id"] for each in dug if each["anomaly"] == word] for word in ("gone", "remains"))
    found = f"{len(dug):,} dug: {len(gone):,} gone, {len(dug) - len(gone) - len(remains):,} not passed over again"
    found += f"; still there: {listed(remains)}" if remains else ""
    return Verdict("Digs", "fail" if remains else "pass" if gone else "unchecked", found, limit)
