"""Pass or fail, for each check of the report."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from rtdaq.commands import PAUSES
from rtdaq.messages import Message, counted
from rtdaq.office.dig_list import Row
from rtdaq.office.report.inspection import Inspection, LineSummary, Trend, runs_of
from rtdaq.office.run import Run
from rtdaq.office.survey import STATED, DataGap, Unresolved
from rtdaq.office.text import digits
from rtdaq.qc.settings import QcSettings
from rtdaq.site.known_items import HALO_M, Item, Score, within_limits

State = Literal["pass", "fail", "unchecked"]

FIXES = {"fixed": "RTK fixed", "float": "RTK float", "dgps": "DGPS", "single": "single", "none": "no position"}
FIXES[STATED] = "as the file states"
# Alarms that put the whole run in doubt, unless they ended before it did.
STANDING = {
    "bad_background": ("Background", "Taken over clear ground, or mended"),
    "staggered_lines": ("Lag", "Under half a second between opposite lines"),
    "second_wrong": ("Clock's second", "Borne out by the host's clock"),
    "latency_wrong": ("Receiver's latency", "Borne out by the host's clock"),
    "heading_mounting": ("Heading", "In line with the track"),
}

_LISTED = 8


class Verdict(NamedTuple):
    check: str
    state: State
    found: str
    limit: str
    device: str | None = None


class Tally(NamedTuple):
    """The names of the checks that did not pass."""

    failed: list[str]
    unchecked: list[str]

    @classmethod
    def of(cls, checks: Sequence[Verdict]) -> "Tally":
        named = ((each.check.lower() for each in checks if each.state == state) for state in ("fail", "unchecked"))
        return cls(*(list(dict.fromkeys(names)) for names in named))

    def summary(self, to_dig: str) -> str:
        said = f"FAIL: {', '.join(self.failed)}" if self.failed else "PASS"
        said += f" (not checked: {', '.join(self.unchecked)})" if self.unchecked else ""
        return f"{said}. That is the data's quality; {to_dig}"


def instrument_verdicts(seen: Inspection) -> list[Verdict]:
    trends = (_trend(seen, trend) for trend in seen.trends)
    verdicts = (_line_spacing(seen), _coverage(seen), _fix(seen), *trends, _soundness(seen))
    return [verdict._replace(device=seen.device) for verdict in verdicts]


def run_verdicts(
    run: Run,
    targets: Sequence[Row],
    covered: Sequence[Unresolved],
    scores: Sequence[Score] | None,
    unsurveyed: Sequence[Item] = (),
) -> Iterator[Verdict]:
    """`covered` are the unresolved anomalies that lie on covered ground."""
    for code, (check, limit) in STANDING.items():
        if texts := run.survey.standing(code):
            yield Verdict(check, "fail", "; ".join(texts), limit)
    yield _function_tests(run)
    yield _gaps(run)
    unfitted = {each.id for each in run.unresolved}
    yield placing([target for target in targets if target["id"] not in unfitted], run.survey.config.qc)
    yield unresolved(run.unresolved, covered)
    if scores is not None:
        yield known_items(scores, unsurveyed)


def line_failures(seen: Inspection, line: LineSummary, gaps: Sequence[DataGap]) -> list[str]:
    """Why the line should be driven again."""
    rows = slice(line.stretch.rows.start, line.stretch.rows.stop)
    failed = {
        "fix quality": seen.bad_fix[rows].any(),
        **{trend.label.lower(): trend.bad[trend.during(line.start_s, line.end_s)].any() for trend in seen.trends},
        "unsound readings": seen.unsound[rows].any(),
        "data gap": any(gap.device == seen.device and _overlap(gap, line.start_s, line.end_s) for gap in gaps),
    }
    return [name for name, holds in failed.items() if holds]


def gap_state(run: Run, gap: DataGap) -> State:
    """A gap may hide a line, so only one that the operator made between lines is harmless."""
    on_line = any(_overlap(gap, line.start_s, line.end_s) for line in run.survey.lines.get(gap.device, ()))
    return "fail" if on_line or gap.cause not in PAUSES else "pass"


def function_test_state(test: Message, qc: QcSettings) -> State:
    """By the report's limits, which `--set` may have changed since the test."""
    if test["deviation"] is None:
        return "unchecked" if test["state"] == "no_reference" else "fail"
    if test["offset_m"] is None and test["easting"] is None and test["state"] == "failed":
        return "fail"  # It may have needed the position that it lacks.
    return _state(not within_limits(test["deviation"], test["offset_m"], qc))


def target_state(target: Row, qc: QcSettings) -> State:
    uncertainty_m = target["position_uncertainty_m"]
    return "pass" if uncertainty_m is not None and uncertainty_m <= qc.test_offset_m else "fail"


def _state(failed: object) -> State:
    return "fail" if failed else "pass"


def _overlap(gap: DataGap, start_s: float, end_s: float) -> bool:
    return gap.start_s < end_s and gap.start_s + gap.seconds > start_s


def listed(names: Sequence[object]) -> str:
    return ", ".join(map(str, names[:_LISTED])) + (f" and {len(names) - _LISTED} more" if names[_LISTED:] else "")


def _where(seen: Inspection, seconds: np.ndarray) -> str:
    numbers = [
        line.stretch.number
        for line in seen.lines
        if seen.has_lines and seconds.searchsorted(line.start_s) < seconds.searchsorted(line.end_s, "right")
    ]
    runs = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    spans = [f"{run[0]}–{run[-1]}" if run[1:] else run[0] for run in runs]
    return f", on line{'s' * (len(numbers) > 1)} {listed(spans)}" if numbers else ""


def _line_spacing(seen: Inspection) -> Verdict:
    spacing = seen.spacing
    if spacing is None:
        lines = counted(len(seen.lines), "line") + ", none beside another" if seen.has_lines else "No survey line"
        return Verdict("Line spacing", "unchecked", lines, "No line skipped")
    found = f"{counted(len(seen.lines), 'line')}, usually {spacing.usual_m:.2f} m apart"
    if wide := spacing.too_wide:
        found += "; " + listed([f"{pair.apart_m:.2f} m between {pair.first} and {pair.second}" for pair in wide])
    return Verdict("Line spacing", _state(wide), found, f"At most {spacing.limit_m:.2f} m")


def _coverage(seen: Inspection) -> Verdict:
    limit = f"No gap between swaths of {digits(seen.swath_m)} m"
    if seen.ground is None or not seen.has_lines:
        return Verdict("Coverage", "unchecked", "No survey line", limit)
    covered = f"{digits(seen.coverage.covered_m2())} m² covered"
    gaps = f"{counted(len(seen.holes), 'gap')}, {digits(sum(hole.area_m2 for hole in seen.holes))} m² in all"
    return Verdict("Coverage", _state(seen.holes), f"{gaps if seen.holes else 'No gap'}; {covered}", limit)


def _fix(seen: Inspection) -> Verdict:
    total, seconds = seen.fixes.total(), seen.series.seconds
    found = ", ".join(f"{_percent(count, total)} {FIXES.get(fix, fix)}" for fix, count in seen.fixes.most_common())
    if seen.qc.gps_quality == "none":
        return Verdict("Fix quality", "unchecked", found, "None is set")
    if STATED in seen.fixes and not seen.bad_fix.any():
        return Verdict("Fix quality", "unchecked", found, "The file names none")
    if stretches := runs_of(seen.bad_fix):
        length_s = sum(seconds[min(stop, len(seconds) - 1)] - seconds[start] for start, stop in stretches)
        found += f"; too poor for {digits(length_s)} s{_where(seen, seconds[seen.bad_fix]) or ', off the lines'}"
    return Verdict("Fix quality", _state(stretches), found, f"At least {FIXES[seen.qc.gps_quality]}")


def _percent(count: int, total: int) -> str:
    """Never rounded to all or to nothing."""
    share = min(max(count / total, 0.001), 0.999)
    return "100%" if count == total else f"{share:.1%}"


def _trend(seen: Inspection, trend: Trend) -> Verdict:
    limit = f"At {'least' if trend.is_floor else 'most'} {digits(trend.limit)} {trend.unit}"
    if (worst := trend.worst()) is None:
        return Verdict(trend.label, "unchecked", "Not known", limit)
    found = f"Median {digits(float(np.nanmedian(trend.values)))} {trend.unit}, worst {digits(worst)} {trend.unit}"
    if bad := int(trend.bad.sum()):
        share = _percent(bad, int((~np.isnan(trend.values)).sum()))
        found += f"; {share} beyond the limit{_where(seen, trend.seconds[trend.bad])}"
    return Verdict(trend.label, _state(bad), found, limit)


def _soundness(seen: Inspection) -> Verdict:
    faults = ", ".join(f"{count:,} {fault.replace('_', ' ')}" for fault, count in sorted(seen.faults.items()))
    found = f"{counted(int(seen.judged.sum()), 'reading')}"
    found += f": {faults}{_where(seen, seen.series.seconds[seen.unsound])}" if faults else ", all sound"
    return Verdict("Readings", _state(faults), found, "None clipped, dead or unsteady")


def _function_tests(run: Run) -> Verdict:
    qc = run.survey.config.qc
    states = [function_test_state(event, qc) for event in run.survey.events if event["kind"] == "test"]
    words: dict[State, str] = {"pass": "passed", "fail": "failed", "unchecked": "without a reference"}
    found = ", ".join(f"{states.count(state)} {word}" for state, word in words.items() if state in states)
    state: State = "fail" if "fail" in states else "pass" if "pass" in states else "unchecked"
    limit = f"Within {qc.test_tolerance:.0%} and {qc.test_offset_m:g} m"
    return Verdict("Function tests", state, found or "None in this run", limit)


def _gaps(run: Run) -> Verdict:
    gaps, silent, faults = run.survey.gaps, run.silent_devices(), run.survey.faults()
    found = [f"{counted(len(gaps), 'gap')}, {digits(sum(gap.seconds for gap in gaps))} s in all"] if gaps else []
    found += ["the recording is damaged or unfinished"] * bool(run.source.damage)
    found += [f"{device} gave no readings" for device in silent]
    found += [listed(faults)] if faults else []
    failed = run.source.damage or silent or faults or any(gap_state(run, gap) == "fail" for gap in gaps)
    return Verdict("Data gaps", _state(failed), "; ".join(found) or "None", "Only pauses between lines")


def placing(targets: Sequence[Row], qc: QcSettings) -> Verdict:
    limit = f"Each fitted one placed to ±{qc.test_offset_m:g} m"
    loose = [target["rank"] for target in targets if target_state(target, qc) == "fail"]
    found = counted(len(targets), "target") + (f"; too uncertain: {listed(loose)}" if loose else "")
    return Verdict("Targets", _state(loose) if targets else "unchecked", found, limit)


def unresolved(anomalies: Sequence[Unresolved], covered: Sequence[Unresolved]) -> Verdict:
    """One beyond the covered ground says nothing against the data: the survey ended before it."""
    counts = {"on covered ground": len(covered), "beside it": len(anomalies) - len(covered)}
    found = ", ".join(f"{count:,} {where}" for where, count in counts.items()) if anomalies else "None"
    return Verdict("Unresolved anomalies", _state(covered), found, "None on covered ground")


def known_items(scores: Sequence[Score], unsurveyed: Sequence[Item]) -> Verdict:
    limit = f"A target within {HALO_M:g} m of each"
    if not scores:
        found = f"0 of {len(unsurveyed)} detected; none was driven over: is the list on the same grid?"
        return Verdict("Known items", "fail", found, limit)
    missed = [score.item.name for score in scores if score.target is None]
    offsets_m = [score.offset_m for score in scores if score.target and score.offset_m is not None]
    found = f"{len(offsets_m)} of {len(scores) + len(unsurveyed)} detected"
    found += f", median offset {np.median(offsets_m):.2f} m" if offsets_m else ""
    found += f"; missed: {listed(missed)}" if missed else ""
    found += f"; never driven over: {listed([item.name for item in unsurveyed])}" if unsurveyed else ""
    return Verdict("Known items", _state(missed or unsurveyed), found, limit)
