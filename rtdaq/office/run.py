"""A run as the office uses it: gathered, and corrected with hindsight."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from rtdaq.errors import InputError
from rtdaq.messages import Message, counted
from rtdaq.office.batch import Progress, silent
from rtdaq.office.grid_unit import grid_name
from rtdaq.office.levelling import Leveller, Method, block_windows, end_windows
from rtdaq.office.series import WAVEFORMS, Line, Series, Stretch, shifted
from rtdaq.office.source import Source
from rtdaq.office.survey import TOPICS, Gatherer, Survey
from rtdaq.office.text import file_part, iso_time
from rtdaq.readings import READINGS
from rtdaq.targets import UNRESOLVED_MEANS

_PROGRESS_EVERY = 256
# Events about anomalies that the dig list lacks, or about why its targets may be wrong.
_DIG_LIST_DOUBTS = ("unplaced", "earth_field", "earth_model", "heading_error", "lag", "background", "datum")
_PLACE_FIELDS = {"easting", "northing", "up", "position_uncertainty_m", "positions"}


@dataclass(frozen=True)
class Hindsight:
    overrides: tuple[str, ...] = ()
    level: Method = "none"
    block_m: float = 10.0
    lag_s: float | None = None  # The whole lag, in place of the run's own `gps.lag_s`.


class Run:
    def __init__(self, source: Source, survey: Survey, hindsight: Hindsight, progress: Progress = silent) -> None:
        self.source, self.survey, self.hindsight = source, survey, hindsight
        self.id = source.header.run
        self.date = iso_time(survey.start_ns)[:10] or "undated"
        self.warnings = [damage.text for damage in source.damage]
        self._progress = progress
        self._shift_s = 0.0 if hindsight.lag_s is None else hindsight.lag_s - survey.config.gps.lag_s
        for topic, series in survey.series.items():
            places = shifted(series.seconds, series.places, self._shift_s, survey.config.pose.max_gap_s)
            survey.series[topic] = replace(series, places=places)
        self.readings = [series for topic, series in survey.series.items() if topic in READINGS]
        self._levellers: dict[str, Leveller] = {}
        for series in self.readings if hindsight.level != "none" else ():
            self._plan_levelling(series)
        self.warnings += [f"{device} gave no readings" for device in self.silent_devices()]
        self.warnings += survey.faults()
        self.unresolved = survey.unresolved()
        self.warnings += self._unresolved_warnings()
        doubts = (e for e in survey.events if e["kind"] in _DIG_LIST_DOUBTS or e.get("source") == "import")
        self.warnings += dict.fromkeys(event["text"] for event in doubts if event["level"] != "info")
        if (source.stopped_early or survey.ends_stopped()) and not source.reprocess:
            self.warnings.append("the recording stopped before the run did, so it may lack the last targets")
        if source.damage:
            raw = "so the raw data were processed again" if source.has_raw else "and there are no raw data to make up"
            self.warnings.append(f"the recording is damaged or unfinished, {raw}")
        if self._shift_s and survey.targets and not source.has_raw:
            self.warnings.append("with no raw data to fit again, the targets are not corrected for the lag")

    def lines(self, series: Series) -> list[Line]:
        """A run with no line, such as one that stood still, counts as a single line numbered 0."""
        return self.survey.lines[series.device] or [Line(0, float(series.seconds[0]), float(series.seconds[-1]))]

    def silent_devices(self) -> list[str]:
        """The instruments that should have given readings, and did not."""
        gave = {series.device for series in self.readings} | self.survey.stations
        return [device for device in self.survey.config.instruments if device not in gave]

    def need_readings(self) -> None:
        if not self.readings and not self.survey.targets:
            raise InputError(
                f"{self.source.folder} holds no survey readings; `rtdaq verify` counts the messages that it does hold, "
                "and `rtdaq replay --json` prints them"
            )

    def stretches(self, series: Series) -> list[Stretch]:
        return series.stretches(self.lines(series))

    def corrected(self, series: Series, rows: range) -> Iterator[Message]:
        leveller = self._levellers.get(series.topic)
        for row, reading in zip(rows, series.read(rows), strict=True):
            if row % _PROGRESS_EVERY == 0:
                self._progress(f"{self.source.folder.name}: going through {series.topic}", row / len(series))
            if self._shift_s:
                _move(reading, *series.places[row].tolist())
            if leveller:
                leveller.level(row, reading)
            yield reading

    def processing(self) -> list[str]:
        """What was done to the data, in words."""
        hindsight = self.hindsight
        said = ["raw data processed again" if self.source.reprocess else "results as recorded"]
        said += [f"set {assignment}" for assignment in hindsight.overrides]
        if lag_s := self.survey.config.gps.lag_s + self._shift_s:
            said.append(f"positions corrected for a lag of {lag_s:g} s")
        if names := dict.fromkeys(e["name"] for e in self.survey.events if e["kind"] == "correction" and e["size"]):
            said.append(f"corrections: {', '.join(names)}")
        if hindsight.level == "ends":
            said.append("readings levelled between the ends of each line")
        elif hindsight.level == "trimmed":
            said.append(f"readings levelled by trimmed means over {hindsight.block_m:g} m")
        return said

    def grid(self) -> str:
        """The coordinate system, in words."""
        if self.survey.epsg is None and all(np.isnan(series.places).all() for series in self.readings):
            return "none: the run has no positions"
        return grid_name(self.survey.epsg)

    def _unresolved_warnings(self) -> Iterator[str]:
        """The event at a run's end is passed on unless it only repeats the unresolved targets."""
        listed = sum(each.id is not None for each in self.unresolved)
        if listed:
            yield f"the dig list has {counted(listed, 'unresolved target')}; for each, {UNRESOLVED_MEANS}"
        if not listed or listed < len(self.unresolved):
            yield from (event["text"] for event in self.survey.events if event["kind"] == "unresolved")

    def _plan_levelling(self, series: Series) -> None:
        if self.hindsight.level == "trimmed":
            windows = block_windows(series, self.lines(series), self.hindsight.block_m)
        else:
            windows, rejected = end_windows(series, self.lines(series))
            if rejected:
                self.warnings.append(f"{series.device}: levelling left out {counted(rejected, 'line end')} over metal")
        if not self.survey.lines[series.device]:
            self.warnings.append(f"{series.device}: with no line, levelling also removes an item that stayed in view")
        for each in self.survey.series.values():
            if each.device == series.device:
                self._levellers[each.topic] = Leveller(
                    each, series, windows, self.survey.background_steps_s(series.device)
                )


def run_name(source: Source, name: str | None = None) -> str:
    """For file names. Every day has a run-0001, so the random end of the run's own name is added."""
    return f"{name or file_part(source.folder.resolve().name) or 'run'}-{file_part(source.header.run[-6:])}"


@contextmanager
def open_run(
    source: Source,
    hindsight: Hindsight,
    scratch: Path | None = None,
    progress: Progress = silent,
    *,
    waveforms: bool = False,
    targets: bool = False,
) -> Iterator[Run]:
    """The readings wait in nameless files in `scratch`. With `targets`, a new lag has them fitted again."""
    lag_s = hindsight.lag_s
    if lag_s not in (None, source.config.gps.lag_s) and source.has_raw and (targets or source.reprocess):
        source.reprocess_with(f"gps.lag_s={lag_s!r}")
    topics = (*TOPICS, WAVEFORMS) if waveforms else TOPICS
    with ExitStack() as stack:
        while (survey := _gather(source, topics, stack, scratch, progress)) is None:
            stack.close()
            source.reprocess_with(*([] if lag_s is None else [f"gps.lag_s={lag_s!r}"]))
        yield Run(source, survey, hindsight, progress)


def _gather(
    source: Source, topics: tuple[str, ...], stack: ExitStack, scratch: Path | None, progress: Progress
) -> Survey | None:
    """None as soon as it shows that results were lost which the raw data can give again."""

    def new_spool() -> IO[bytes]:
        return stack.enter_context(tempfile.TemporaryFile(dir=scratch))

    def lost() -> bool:
        return bool(source.damage) and source.has_raw and not source.reprocess

    gatherer = Gatherer(source.config, new_spool)
    doing = f"{source.folder.name}: {'processing' if source.reprocess else 'reading'}"
    for count, message in enumerate(source.results(*topics)):
        if lost():
            break
        gatherer.add(message)
        if count % _PROGRESS_EVERY == 0:
            progress(f"{doing} minute {gatherer.reached_s // 60 + 1:.0f}", source.share_read)
    return None if lost() else gatherer.finish()


def _move(reading: Message, easting: float, northing: float) -> None:
    if reading["easting"] is None:
        return
    if easting != easting:
        reading.update(
            dict.fromkeys(reading.keys() & _PLACE_FIELDS), fix="none", flags=[*reading["flags"], "no_position"]
        )
        return
    if reading.get("positions") is not None:
        reading["positions"][:, :2] += (easting - reading["easting"], northing - reading["northing"])
    reading.update(easting=easting, northing=northing)
