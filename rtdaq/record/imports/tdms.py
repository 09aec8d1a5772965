"""LabVIEW's TDMS, through npTDMS, with each channel's own scaling, rate and start times."""

import functools
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile
from nptdms.log import log_manager
from nptdms.types import Int16

from rtdaq.arrays import Floats
from rtdaq.errors import InputError
from rtdaq.record.imports.columns import CHANNEL_LIMIT, Column
from rtdaq.record.imports.tdms_segments import History, number, read_histories

_VOLTS_PER_UNIT = {"": 1.0, "v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 1e-3, "millivolts": 1e-3, "uv": 1e-6, "μv": 1e-6}


@contextmanager
def open_tdms(path: Path, warn: Callable[[str], None]) -> Iterator[list[Column]]:
    """A column is named after its channel, or GROUP/CHANNEL where several groups have that channel."""
    # Given a path, npTDMS would trust any .tdms_index beside the file, however stale.
    with path.open("rb") as file, _warnings_to(warn, path):
        with _reading(path):
            histories = read_histories(file)
            tdms = TdmsFile.open(file, raw_timestamps=True)
            channels = [channel for group in tdms.groups() for channel in group.channels()]
            if len(channels) > CHANNEL_LIMIT:
                raise InputError(f"{path} holds {len(channels):,} channels; the limit is {CHANNEL_LIMIT:,}")
            uses = Counter(channel.name for channel in channels)
            columns = [
                _column(
                    path,
                    channel,
                    histories[channel.path],
                    f"{channel.group_name}/" * (uses[channel.name] > 1) + channel.name,
                )
                for channel in channels
            ]
            if tdms.file_status.incomplete_final_segment:
                warn(f"{path} was cut off while it was being written; it is imported as far as every channel goes")
                columns = [replace(column, cut_off=True) for column in columns]
        yield columns


def _column(path: Path, channel: Any, history: History, name: str) -> Column:
    properties = channel.properties
    unit = str(properties.get("unit_string", "")).strip()
    volts_per_unit = _VOLTS_PER_UNIT.get(unit.casefold())

    def pieces() -> Iterator[Floats]:
        with _reading(path):
            for chunk in channel.data_chunks():
                values = np.asarray(chunk[:], np.float64)
                yield values if volts_per_unit in (1.0, None) else values * volts_per_unit

    return Column(
        name,
        len(channel),
        pieces,
        problem=None if channel.dtype.kind in "fiu" or not len(channel) else "does not hold numbers",
        rate_hz=history.rate_hz(),
        stamps=history.stamps(len(channel)),
        conflict=history.conflict(len(channel)),
        scaling=_linear_scaling(properties),
        top_count=2**15 - 1 if Int16 in (channel.data_type, *(channel.scaler_data_types or {}).values()) else 2**31 - 1,
        foreign_unit=None if volts_per_unit else unit,
    )


def _linear_scaling(properties: Mapping[str, Any]) -> tuple[float, float] | None:
    last = f"NI_Scale[{int(number(properties.get('NI_Number_Of_Scales'))) - 1}]_Linear_"
    slope = number(properties.get(last + "Slope"))
    return (number(properties.get(last + "Y_Intercept")), slope) if slope else None


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # npTDMS has no error class of its own, and damage can raise nearly any.
        raise InputError(f"{path} is damaged, or is not a TDMS file that can be read: {error!r:.200}") from None


@contextmanager
def _warnings_to(warn: Callable[[str], None], path: Path) -> Iterator[None]:
    once = functools.lru_cache(maxsize=64)(warn)  # The segments' heads are read twice.

    def divert(record: logging.LogRecord) -> bool:
        once(f"{path}: {record.getMessage():.200}")
        return False

    log_manager.console_handler.addFilter(divert)
    try:
        yield
    finally:
        log_manager.console_handler.removeFilter(divert)
