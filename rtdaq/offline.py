"""Running the pipeline with no hardware: to make a recording, and to go through one again."""

import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from msgspec import structs

from rtdaq.config import Config, config_from_tables
from rtdaq.errors import InputError
from rtdaq.events import Block, Event, Known
from rtdaq.files.schema import Place
from rtdaq.messages import Message
from rtdaq.pipeline import Pipeline
from rtdaq.publish.raw import pieces
from rtdaq.publish.topics import RAW_PREFIX
from rtdaq.record.format import Header
from rtdaq.record.reader import Recording
from rtdaq.record.writer import RunWriter


def new_header(config: Config) -> Header:
    """A run's name shows the host's date as a convenience. Its random end makes it unique when that date is wrong."""
    return Header(
        run=f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(3)}", config=config.to_dict()
    )


def record_events(
    config: Config, events: Iterable[Event], directory: Path, observe: Callable[[Message], None] = lambda _: None
) -> Path:
    """Process the events, and record them and their results as a new run under `directory`. Returns its folder."""
    header = new_header(config)
    pipeline = Pipeline(config, header.run)
    with RunWriter(structs.replace(config.record, directory=str(directory)), header) as writer:
        for event in events:
            writer.event(event)
            for message in pipeline.process(event):
                writer.message(message)
                observe(message)
        for message in pipeline.finish():
            writer.message(message)
            observe(message)
        return writer.folder


def recorded_config(recording: Recording) -> Config:
    return config_from_tables(recording.header.config, Place(f"the config of run {recording.header.run}"))


def replay(
    recording: Recording,
    overrides: Sequence[str] = (),
    *,
    pace: Callable[[int], None] = lambda _: None,
    wanted: Callable[[str], bool] = lambda _: False,
) -> Iterator[Message]:
    """The run's messages, worked out afresh from its events.

    `pace` is called with each event's arrival time in ns, and may wait. `wanted` says whether a raw topic is asked for.
    A run that kept no raw data gives its recorded messages.
    """
    if not recording.has_raw:
        if overrides:
            raise InputError("this run kept no raw data, so it cannot be processed again with --set")
        for message in recording.messages():
            if message["time_ns"] is not None:
                pace(message["time_ns"])
            yield message
        return
    pipeline = Pipeline(recorded_config(recording).overridden(overrides), recording.header.run)
    for event in recording.events():
        if overrides and isinstance(event, Known):
            continue  # Other settings may put the run on another grid than the site's, or beside it.
        pace(event.host_ns)
        yield from pipeline.process(event)
        if isinstance(event, Block) and wanted(RAW_PREFIX + event.device):
            yield from filter(None, map(pipeline.raw, pieces(event)))
    yield from pipeline.finish()
