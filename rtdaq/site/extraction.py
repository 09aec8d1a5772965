"""The part of adding a run that needs only its recording, and so can be done anywhere, for many runs at once."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtdaq.events import Known
from rtdaq.messages import Message
from rtdaq.office.batch import Outcome, Progress
from rtdaq.office.source import Source
from rtdaq.pipeline import Pipeline
from rtdaq.record.reader import Recording
from rtdaq.site.harvest import TOPICS, Findings, Harvest, Version
from rtdaq.site.writing import joined_swaths
from rtdaq.tracking.survey.site_targets import WITHDRAWN, site_id

_MESSAGES_AT_ONCE = 2000


@dataclass
class Extract:
    name: str
    folder: Path
    config: dict[str, Any]
    size_bytes: int
    findings: Findings  # The run's own, with ids of series 0.
    began_with: Known | None  # If it was run with a site,
    published: list[Message]  # which gave its targets these ids.


def size_of(recording: Recording) -> int:
    return sum(path.stat().st_size for path in recording.segments.values())


def extract(folder: Path, progress: Progress) -> Outcome:
    """A job for `batch.run_all`. The outcome's one detail is the `extract`."""
    source = Source(folder)
    size_bytes, harvest, began_with, warnings = size_of(source), Harvest(source.config), None, list[str]()
    if source.has_raw:
        began_with, warnings = _process(source, harvest, progress)
    else:
        _read(source, harvest)
        warnings.append("it kept no raw data, so its targets are taken as they are, and its readings go into no fit")
    warnings += [damage.text for damage in source.damage]
    findings = harvest.findings
    findings.swaths = joined_swaths(findings.swaths)
    findings.versions = {key: each for key, each in findings.versions.items() if WITHDRAWN not in each.message["flags"]}
    if findings.bounds is None:
        warnings.append("it has no readings with a position, so it adds nothing")
    published = _listed(source) if began_with else []
    found = Extract(source.header.run, folder, source.header.config, size_bytes, findings, began_with, published)
    return Outcome(folder, warnings=warnings, details={"extract": found})


def _process(source: Source, harvest: Harvest, progress: Progress) -> tuple[Known | None, list[str]]:
    """As if the site were empty: what it knew at the time is left out. Returns the first of that, and any faults."""
    pipeline, began_with = Pipeline(source.config, source.header.run), None
    messages: list[Message] = []
    faults: dict[str, None] = {}

    def hand_over(*, last: bool) -> None:
        harvest.add(messages, pipeline.site.take(), last=last)
        faults.update(
            {m["text"]: None for m in messages if m.get("code") == "processing_failed" and m["kind"] == "alarm"}
        )
        faults.update({m["text"]: None for m in messages if m.get("kind") == "unplaced"})
        messages.clear()
        progress(f"{source.folder.name}: processing minute {harvest.findings.seconds // 60 + 1:.0f}", source.share_read)

    list(pipeline.site.hear(Known(0, "", 0, 0)))
    for event in source.events():
        if isinstance(event, Known):
            began_with = began_with or event
            continue
        messages += (message for message in pipeline.process(event) if message["topic"] in TOPICS)
        if len(messages) >= _MESSAGES_AT_ONCE:
            hand_over(last=False)
    messages += (message for message in pipeline.finish() if message["topic"] in TOPICS)
    hand_over(last=True)
    return began_with, list(faults)


def _read(source: Source, harvest: Harvest) -> None:
    messages = source.messages(*TOPICS)
    while some := list(itertools.islice(messages, _MESSAGES_AT_ONCE)):
        harvest.add(some, ())
    harvest.add((), (), last=True)
    own = (target for target in _listed(source) if not target.get("dig"))
    for number, target in enumerate(own, 1):
        harvest.findings.versions[site_id(0, number)] = Version(target | {"id": site_id(0, number)}, None)


def _listed(source: Source) -> list[Message]:
    latest = {target["id"]: target for target in source.messages("target")}
    return [target for target in latest.values() if WITHDRAWN not in target["flags"]]
