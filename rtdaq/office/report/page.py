"""Puts the report together: a part for each run, and the one file that holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from itertools import compress
from pathlib import Path

import jinja2
import numpy as np

from rtdaq.messages import counted
from rtdaq.office.batch import Outcome, Progress, silent
from rtdaq.office.dig_list import ranked
from rtdaq.office.grid_unit import GridUnit
from rtdaq.office.report import anomalies, verdicts
from rtdaq.office.report.inspection import REACH_SWATHS, Inspection
from rtdaq.office.report.maps import Maps
from rtdaq.office.report.strips import strips
from rtdaq.office.run import Hindsight, Run, open_run
from rtdaq.office.source import Source
from rtdaq.office.text import digits, elapsed, iso_time, one_line
from rtdaq.site.known_items import HALO_M, Item, in_metres, on_grid, places_of, score, unmatched
from rtdaq.targets import UNRESOLVED_MEANS, counted_targets


@dataclass(frozen=True)
class Report:
    """A job for `batch.run_all`."""

    hindsight: Hindsight = field(default_factory=Hindsight)
    items: tuple[Item, ...] | None = None
    items_unit: str = "m"

    def __call__(self, folder: Path, progress: Progress = silent) -> Outcome:
        with open_run(Source(folder, self.hindsight.overrides), self.hindsight, None, progress, targets=True) as run:
            if not run.silent_devices():  # Those are a failed survey, and get a report that says so.
                run.need_readings()
            inspections = [Inspection(run, series) for series in run.readings]
        targets = ranked(run.survey)
        items = in_metres(self.items or (), self.items_unit, GridUnit.of(run.survey.epsg))
        items = on_grid(items, run.survey.epsg, run.survey.config.gps.datum_epsg)
        surveyed, unsurveyed = _by_coverage(items, inspections)
        scores = None if self.items is None else score(surveyed, targets)
        checks = [verdict for seen in inspections for verdict in verdicts.instrument_verdicts(seen)]
        covered = anomalies.on_covered_ground(run.unresolved, inspections)
        checks += verdicts.run_verdicts(run, targets, covered, scores, unsurveyed)
        tally, to_dig = verdicts.Tally.of(checks), f"{counted_targets(run.survey.targets.values())} to dig"
        html = template("run.html").render(
            run=run,
            survey=run.survey,
            qc=run.survey.config.qc,
            checks=checks,
            tally=tally,
            instruments=[(seen, seen.ground and Maps(seen, seen.ground, run.unresolved)) for seen in inspections],
            targets=targets,
            to_dig=to_dig,
            covered=set(covered),
            scores=scores,
            unsurveyed=unsurveyed,
            corrections=[event for event in run.survey.events if event["kind"] in ("correction", "line_mismatch")],
            others=unmatched(items, targets),
            log=_log(run),
        )
        details = {
            "run": run.id,
            "passed": not tally.failed,
            "targets": len(targets),
            "unresolved": len(run.unresolved),
        }
        details |= {"checks": [check._asdict() for check in checks]}
        return Outcome(folder, [], tally.summary(to_dig), run.warnings, details, html)


def whole_page(outcomes: Sequence[Outcome]) -> str:
    return template("page.html").render(outcomes=outcomes, software=f"rtdaq {version('rtdaq')}")


def _by_coverage(items: Sequence[Item], inspections: Sequence[Inspection]) -> tuple[list[Item], list[Item]]:
    """Those within the survey, as one under a skipped line is; and those beyond it."""
    places, inside = places_of(items), np.zeros(len(items), bool)
    for seen in inspections:
        if seen.ground:
            inside |= seen.ground.within(places, REACH_SWATHS * seen.ground.swath_m)
        for pair in seen.spacing.too_wide if seen.spacing else ():
            sides = pair.corners[[1, 3]] - pair.corners[0]
            shares = (places - pair.corners[0]) @ sides.T / (sides**2).sum(axis=1)
            inside |= ((shares >= 0) & (shares <= 1)).all(axis=1)
    return list(compress(items, inside)), list(compress(items, ~inside))


def _log(run: Run) -> list[dict[str, object]]:
    """The operator's commands and notes, and every warning that has no table of its own."""
    return [
        event
        for event in run.survey.events
        if event["kind"] == "command" or (event["level"] != "info" and event["kind"] not in ("gap", "test", "verdict"))
    ]


def _number(value: float | None, decimals: int | None = None) -> str:
    if value is None:
        return "–"
    return digits(value) if decimals is None else f"{value:.{decimals}f}"


@cache
def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(verdicts=verdicts, strips=strips, counted=counted, halo_m=HALO_M)
    environment.globals.update(anomalies=anomalies, unresolved_means=UNRESOLVED_MEANS)
    environment.filters.update(
        number=_number, elapsed=elapsed, plain=one_line, clock=lambda time_ns: iso_time(time_ns)[11:19] or "–"
    )
    environment.filters.update(
        moment=lambda time_ns: iso_time(time_ns)[:19].replace("T", " ") or "–",
        signed=lambda metres: "–" if metres is None else f"{metres:+z.2f}",
        capitalized=lambda text: text[:1].upper() + text[1:],
    )
    return environment.get_template(name)
