"""What only a run's recording can tell a site's report: the operator's notes, and whether the whole run is in doubt."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rtdaq.errors import InputError
from rtdaq.office.batch import Outcome, Progress, run_all, silent
from rtdaq.office.report.verdicts import STANDING, function_test_state
from rtdaq.office.source import Source
from rtdaq.office.survey import Survey
from rtdaq.site.site import SiteRun


class Remarks(NamedTuple):
    run: str  # Its name.
    notes: list[tuple[int | None, str]]  # With their times.
    doubts: list[str]


def remarks_of(
    runs: list[SiteRun], overrides: tuple[str, ...], jobs: int, cluster: str | None, progress: Progress
) -> dict[int, Remarks]:
    """By each run's number. A run whose recording is out of reach has none."""
    folders = list(dict.fromkeys(run.folder for run in runs if run.folder))
    outcomes = run_all(_Read(overrides), folders, jobs, cluster, progress) if folders else ()
    found = {}
    for outcome in outcomes:
        if outcome.error and not isinstance(outcome.error, InputError):
            raise outcome.error
        if isinstance(remarks := outcome.details.get("remarks"), Remarks):
            found[remarks.run] = remarks
    return {run.number: found[run.name] for run in runs if run.name in found}


@dataclass(frozen=True)
class _Read:
    overrides: tuple[str, ...]

    def __call__(self, folder: Path, progress: Progress = silent) -> Outcome:
        progress(f"{folder.name}: reading", 0.0)
        source = Source(folder, self.overrides)
        survey = Survey(source.config, events=list(source.messages("event")))
        notes = [(each["time_ns"], each["text"]) for each in survey.events if each.get("command") == "note"]
        doubts = [text for code in STANDING for text in survey.standing(code)]
        # A test that failed and was then repeated with success shows a fault that was mended.
        latest = {each["item"]: each for each in survey.events if each["kind"] == "test"}
        doubts += [each["text"] for each in latest.values() if function_test_state(each, source.config.qc) == "fail"]
        return Outcome(folder, details={"remarks": Remarks(source.header.run, notes, doubts)})
