"""What `export` and `report` share: their options, and running a job for each run."""

import math
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtdaq.cli.options import positive
from rtdaq.cli.output import print_json, printable, progress_bar, warn
from rtdaq.errors import InputError
from rtdaq.messages import counted

if TYPE_CHECKING:
    from rtdaq.office.batch import Job, Outcome
    from rtdaq.office.run import Hindsight

_LAG_LIMIT_S = 2.0


class Levelling(StrEnum):
    none = "none"
    ends = "ends"
    trimmed = "trimmed"


RunFolders = Annotated[
    list[Path], typer.Argument(metavar="DIR", help="Each a run's folder, or a folder that holds one run; or one site.")
]
Level = Annotated[
    Levelling,
    typer.Option(case_sensitive=False, help="Remove drift: between each line's `ends`, or by `trimmed` means."),
]
Block = Annotated[
    float | None,
    typer.Option("--block", metavar="M", callback=positive, help="Metres of line in a trimmed mean. Default: 10."),
]
Lag = Annotated[
    float | None, typer.Option("--lag", metavar="S", help="Correct for this lag, from `rtdaq calibrate lag`.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]
Jobs = Annotated[int, typer.Option("--jobs", "-j", metavar="N", min=1, max=1024, help="Runs to work on at once.")]
Cluster = Annotated[
    str | None, typer.Option("--cluster", metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
]
DepthItem = Annotated[
    str | None,
    typer.Option("--item", metavar="NAME", help="The library item to map the depth for. Default: 37 mm projectile."),
]
DepthLibrary = Annotated[
    Path | None, typer.Option("--library", metavar="FILE", help="Look for that item here, before the runs' libraries.")
]


def site_among(folders: Sequence[Path]) -> Path | None:
    """The site's folder, if that is what was given."""
    from rtdaq.site.site import is_site

    sites = [folder for folder in folders if is_site(folder)]
    if sites and len(folders) > 1:
        raise InputError(f"{sites[0]} is a site, so give it by itself")
    return sites[0].expanduser().absolute() if sites else None


def refuse_hindsight(hindsight: "Hindsight", allowed: Sequence[str] = ()) -> None:
    """A site holds what its runs found when they were added, which no option can change."""
    other = [each for each in hindsight.overrides if each.partition("=")[0].strip() not in allowed]
    if other or hindsight.level != "none" or hindsight.lag_s is not None:
        but = f", but for {' and '.join(allowed)}" if allowed else ""
        raise InputError(f"--level, --lag and --set cannot change what a site holds{but}; give the runs' own folders")


def hindsight(overrides: list[str] | None, level: Levelling, block_m: float | None, lag_s: float | None) -> "Hindsight":
    from rtdaq.office.run import Hindsight

    if block_m is not None and (level != Levelling.trimmed or block_m < 1):
        raise InputError("--block goes with --level trimmed, and must be at least 1 m")
    if lag_s is not None and not (math.isfinite(lag_s) and abs(lag_s) <= _LAG_LIMIT_S):
        raise InputError(f"--lag is in seconds, and must be within ±{_LAG_LIMIT_S:g}, not {lag_s:g}")
    return Hindsight(tuple(overrides or ()), level.value, block_m or Hindsight.block_m, lag_s)


def distinct_runs(folders: Sequence[Path]) -> list[Path]:
    """Absolute, for workers elsewhere. A wrong one is refused before any work is done."""
    from rtdaq.record.reader import Recording

    recordings = ((folder, Recording(folder)) for folder in folders)
    return list(dict.fromkeys((run.folder if run.whole_run else path).resolve() for path, run in recordings))


def run_job(job: "Job", folders: Sequence[Path], jobs: int, cluster: str | None, as_json: bool) -> list["Outcome"]:
    """Shows each outcome as it comes, and returns them in the order of `folders`."""
    from rtdaq.office.batch import run_all

    outcomes = []
    with progress_bar(as_json) as progress:
        for outcome in run_all(job, folders, jobs, cluster, progress):
            if outcome.error and len(folders) == 1:
                raise outcome.error
            outcomes.append(outcome)
            show(outcome, f"{outcome.folder}: " * (len(folders) > 1), as_json)
    return sorted(outcomes, key=lambda outcome: folders.index(outcome.folder))


def exit_on_errors(outcomes: Sequence["Outcome"]) -> None:
    if errors := [outcome.error for outcome in outcomes if outcome.error]:
        warn(f"{len(errors)} of {len(outcomes)} runs could not be done")
        raise typer.Exit(2 if all(isinstance(error, InputError) for error in errors) else 1)


def show(outcome: "Outcome", prefix: str, as_json: bool) -> None:
    for text in (*outcome.warnings, *filter(None, [outcome.error])):
        warn(f"{prefix}{text}")
    files = outcome.files
    if as_json:
        record = {"folder": outcome.folder, "error": outcome.error}
        texts = {key: value and printable(str(value)) for key, value in record.items()}
        names = [printable(str(path)) for path in files]
        print_json({**texts, "files": names, "warnings": outcome.warnings, **outcome.details}, flush=True)
    elif not outcome.error:
        written = f"Wrote {counted(len(files), 'file')} into {files[0].parent}: " if files else ""
        print(printable(prefix + written + outcome.summary), flush=True)
