"""One run's hand-off files in one format, and the side file that describes them."""

import glob
import json
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rtdaq.messages import counted
from rtdaq.office.batch import Outcome, Progress, silent
from rtdaq.office.dig_list import ranked, unresolved_places, write_dig_csv, write_geojson
from rtdaq.office.grid_unit import GridUnit
from rtdaq.office.run import Hindsight, Run, open_run, run_name
from rtdaq.office.series import Series
from rtdaq.office.source import Source
from rtdaq.office.staging import Staging, staging
from rtdaq.office.su import write_su
from rtdaq.office.tables import write_csv, write_log, write_xyz
from rtdaq.office.text import iso_time
from rtdaq.targets import counted_targets
from rtdaq.timing.datum import WGS84

VERSION = 1

Format = Literal["su", "xyz", "csv", "geojson"]

_DETAILS = ("run", "epsg", "origin", "instruments", "targets", "unresolved")
_DOUBTS = ("datum", "no_geoid")  # Events that say why every coordinate may be off.
_DATE = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"
_OFF_LINE = {"su": "the _off-line files", "xyz": "the _off-line file", "csv": "rows with an empty `line`"}
_UNLOCATED = {"su": "they are in the _unlocated files", "xyz": "theirs is *", "csv": "theirs is empty"}


@dataclass(frozen=True)
class Export:
    """A job for `batch.run_all`."""

    format: Format
    output: Path
    hindsight: Hindsight = field(default_factory=Hindsight)
    name: str | None = None  # Fit for a file name.
    several: bool = False  # Whether other runs go by this name too.
    origin: tuple[int, int] | None = None
    force: bool = False

    def __call__(self, folder: Path, progress: Progress = silent) -> Outcome:
        source = Source(folder, self.hindsight.overrides)
        name = self.name if self.name and not self.several else run_name(source, self.name)
        with staging(self.output, self.force) as out:
            # The date is known only once the run has been read, and that may take long.
            side = f"_{glob.escape(name)}.{self.format}.json"
            if not self.name:
                out.refuse_existing(path.name for day in (_DATE, "undated") for path in self.output.glob(day + side))
            wanted = {"waveforms": self.format == "su", "targets": self.format in ("csv", "geojson")}
            with open_run(source, self.hindsight, out.scratch, progress, **wanted) as run:
                run.need_readings()
                stem = f"{run.date}_{name}"
                out.refuse_existing([f"{stem}.{self.format}.json"])
                stated = self._write(run, stem, out)
                summary = self._account(run)
                description = self._describe(run, stated)
            files = publish(out, stem, description)
        details = {key: value for key, value in description.items() if key in _DETAILS}
        return Outcome(folder, files, summary, run.warnings, details)

    def _write(self, run: Run, stem: str, out: Staging) -> dict[str, Any]:
        if self.format == "su":
            return write_su(run, stem, out, self.origin)
        if self.format == "xyz":
            return {"flag_bits": {s.device: write_xyz(run, s, f"{stem}_{s.device}", out) for s in run.readings}}
        if self.format == "geojson":
            survey, path = run.survey, out.path(f"{stem}_dig-list.geojson")
            run.warnings += write_geojson(
                ranked(survey), survey.epsg, survey.config.gps.datum_epsg, f"run {run.id}", path
            )
            return {}
        for series in run.readings:
            write_csv(run, series, out.path(f"{stem}_{series.device}.csv"))
        write_dig_csv(ranked(run.survey), run.survey.epsg, out.path(f"{stem}_dig-list.csv"))
        write_log(run, out.path(f"{stem}_log.csv"))
        return {}

    def _account(self, run: Run) -> str:
        """Says where every reading went, and warns of what the files lack."""
        said = []
        for series in run.readings:
            count, device = _count(run, series), series.device
            if count["without_position"]:
                where = _UNLOCATED.get(self.format, "no target can come of them")
                run.warnings.append(
                    f"{device}: no position for {counted(count['without_position'], 'reading')}; {where}"
                )
            if self.format == "geojson":
                continue
            if not run.survey.lines[device]:
                run.warnings.append(f"{device}: the run has no survey line, so all of it is exported as line 0")
            said.append(f"{counted(count['on_lines'], f'{device} reading')} on {counted(len(count['lines']), 'line')}")
            if count["between_lines"]:
                said.append(f"{count['between_lines']:,} between lines in {_OFF_LINE[self.format]}")
        events = run.survey.events
        run.warnings += [each["text"] for each in events if each["kind"] in _DOUBTS and each["level"] != "info"]
        if gaps := run.survey.gaps:
            seconds = sum(gap.seconds for gap in gaps)
            run.warnings.append(f"the data have {counted(len(gaps), 'gap')}, of {seconds:.3g} s in all")
        if self.format in ("csv", "geojson"):
            said.append(counted_targets(run.survey.targets.values()))
        return ", ".join(said)

    def _describe(self, run: Run, stated: dict[str, Any]) -> dict[str, Any]:
        survey = run.survey
        return {
            **described(self.format, survey.epsg, survey.config.gps.datum_epsg),
            "run": run.id,
            "start": iso_time(survey.start_ns) or None,
            "coordinate_system": run.grid(),
            "transformation": next((each["transformation"] for each in survey.events if each["kind"] == "datum"), None),
            "processing": run.processing(),
            "warnings": run.warnings,
            "instruments": {series.device: _count(run, series) for series in run.readings},
            "gaps": [
                {
                    "device": gap.device,
                    "start": iso_time(gap.time_ns) or None,
                    "seconds": gap.seconds,
                    "cause": gap.cause,
                }
                for gap in survey.gaps
            ],
            "targets": len(survey.targets),
            "unresolved": len(run.unresolved),
            "unresolved_places": unresolved_places(run),
            **stated,
        }


def described(kind: str, epsg: int | None, datum_epsg: int) -> dict[str, Any]:
    """What every side file begins with."""
    unit = GridUnit.of(epsg)
    return {
        "version": VERSION,
        "software": f"rtdaq {version('rtdaq')}",
        "format": kind,
        "epsg": epsg,
        "unit": unit.name,
        "unit_m": unit.metres,
        "datum_epsg": (datum_epsg or WGS84) if epsg else None,
    }


def publish(out: Staging, stem: str, description: dict[str, Any]) -> list[Path]:
    """The side file comes last, so that it vouches for all the others."""
    side_name, text = f"{stem}.{description['format']}.json", json.dumps(description | {"files": out.names}, indent=1)
    earlier = _earlier_files(out.folder / side_name, stem)
    out.path(side_name).write_text(text + "\n", encoding="utf-8")
    files = out.publish()
    for stale in earlier - set(out.names):
        (out.folder / stale).unlink(missing_ok=True)
    return files


def _count(run: Run, series: Series) -> dict[str, Any]:
    lines = [stretch for stretch in run.stretches(series) if stretch.on_line]
    on_lines = sum(len(stretch.rows) for stretch in lines)
    return {
        "lines": [stretch.number for stretch in lines],
        "line_names": {str(stretch.number): stretch.name for stretch in lines if stretch.name},
        "on_lines": on_lines,
        "between_lines": len(series) - on_lines,
        "without_position": int(np.isnan(series.places[:, 0]).sum()),
    }


def _earlier_files(side_file: Path, stem: str) -> set[str]:
    """Those of the export that is being replaced. Left behind, one would pass for a part of the new export."""
    try:
        names = json.loads(side_file.read_text(encoding="utf-8"))["files"]
        return {name for name in names if name.startswith(f"{stem}_") and Path(name).name == name}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return set()
