"""Checks a foreign file from end to end, and only then makes a recording of it."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from rtdaq.config import Config
from rtdaq.errors import InputError
from rtdaq.events import Armed, Channel, Condition, StatedTime
from rtdaq.messages import counted
from rtdaq.offline import record_events
from rtdaq.record.imports import start
from rtdaq.record.imports.columns import Column, channel_for, survey
from rtdaq.record.imports.nmea_log import epochs_for
from rtdaq.record.imports.npz import open_npz
from rtdaq.record.imports.pc_clock import doubt_of
from rtdaq.record.imports.selection import agreed, common_length, file_tag, listed, match_inputs
from rtdaq.record.imports.stream import run_events, sample_events
from rtdaq.record.imports.stretches import Pause, Pulses, Stretch, find_pauses, time_stretches, with_pauses
from rtdaq.timing.nmea import SECOND_NS
from rtdaq.timing.pps import CHANNEL as PPS

# Under a day, so that a time of day in a log with no dates names one instant.
DURATION_LIMIT_S = 23 * 3600
VALUE_LIMIT = 2**36
UNPROCESSED_DEVICE = "imported"

_RATE_COERCION = 1e-3
_DOUBTED_S = 1.0
_ZIP, _TDMS = b"PK", b"TDSm"

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Request:
    samples: Path
    directory: Path
    start_ns: int | None = None
    nmea: Path | None = None
    mapping: Mapping[str, str] = field(default_factory=dict)  # The file's name for an input.


class Imported(NamedTuple):
    folder: Path
    armed: Armed
    samples: int
    start_ns: int
    refined: bool


class _Plan(NamedTuple):
    config: Config
    device: str
    columns: dict[str, Column]
    rate_hz: float
    unfit: str | None  # Why the instrument's stage cannot take the data.


def import_file(request: Request, config: Config, warn: Warn) -> Imported:
    source = str(request.samples)
    is_tdms = _is_tdms(request.samples)
    with _open(request.samples, is_tdms, warn) as in_file:
        plan = _plan(request, config, in_file, is_tdms, warn)
        samples = common_length(plan.columns, source)
        stated = start.as_stated(plan.device, _start_ns(request, plan.columns))
        pauses = [pause for pause in find_pauses(plan.columns, plan.rate_hz, source, warn) if pause.sample < samples]
        _check_length(source, samples, pauses, plan)
        channels = tuple(_channels(plan, source, warn))
        stretches = _stretches(stated, pauses, plan, channels, samples, warn)
        refined = stretches[0].unrefined is None
        start_ns = start.time_of(stretches[0].stated, 0, plan.rate_hz)
        duration_ns = round((samples + stretches[-1].shift) * SECOND_NS / plan.rate_hz)
        notes = {"not_processed": plan.unfit}
        shift_s = (start_ns - stated.time_ns) / SECOND_NS if refined else None
        if request.start_ns is not None:
            _check_shift(shift_s, warn)
        elif doubt := doubt_of(start_ns, duration_ns, shift_s, request.nmea):
            warn(doubt.text)
            notes["pc_clock"] = doubt.text
            if doubt.contradicted:
                stretches = [_doubted(stretch) for stretch in stretches]
        epochs = epochs_for(request.nmea, start_ns, duration_ns, warn) if request.nmea else iter(())
        columns = [plan.columns[channel.name] for channel in channels]
        blocks = itertools.chain(
            (Condition(0, "import", code, True, text, "warning") for code, text in notes.items() if text),
            with_pauses(sample_events(plan.device, columns, channels, samples, plan.rate_hz), stretches, plan.rate_hz),
        )
        armed = Armed(0, plan.device, 0, plan.rate_hz, channels)
        events = run_events(armed, stretches[0].stated, blocks, epochs, duration_ns)
        folder = record_events(plan.config, events, request.directory)
    return Imported(folder, armed, samples, start_ns, refined)


def _check_length(source: str, samples: int, pauses: list[Pause], plan: _Plan) -> None:
    paused_s = sum(pause.length_s for pause in pauses)
    length_s, values = samples / plan.rate_hz + paused_s, samples * len(plan.columns)
    if length_s > DURATION_LIMIT_S or values > VALUE_LIMIT:
        between = f" ({paused_s / 3600:.3g} of them between its segments)" if pauses else ""
        raise InputError(
            f"{source} holds {length_s / 3600:.3g} hours{between}, in {values:.3g} values; "
            f"the limits are {DURATION_LIMIT_S // 3600} hours and {VALUE_LIMIT:.3g} values"
        )


def _is_tdms(path: Path) -> bool:
    tag = file_tag(path)
    if not tag.startswith((_ZIP, _TDMS)):
        raise InputError(f"{path} is neither an .npz nor a TDMS file; save one array per channel with numpy.savez")
    return tag == _TDMS


def _open(path: Path, is_tdms: bool, warn: Warn) -> AbstractContextManager[list[Column]]:
    if not is_tdms:
        return open_npz(path)
    from rtdaq.record.imports.tdms import open_tdms

    return open_tdms(path, warn)


def _plan(request: Request, config: Config, in_file: list[Column], is_tdms: bool, warn: Warn) -> _Plan:
    if len(config.instruments) != 1:
        raise InputError(f"an import is for one instrument; choose one of {listed(config.instruments)} with --profile")
    [(name, profile)] = config.instruments.items()
    source, inputs = request.samples, profile.acquisition().daq.inputs
    columns = match_inputs(in_file, list(dict.fromkeys([*inputs, *profile.signals])), request.mapping)
    unfit = None
    if missing := [signal for signal in profile.signals if signal not in columns]:
        unfit = f"{source.name} lacks {listed(missing)}, which {name} needs (--map INPUT=CHANNEL names them)"
        if not is_tdms:
            raise InputError(f"{unfit}; it holds {listed(column.name for column in in_file) or 'no arrays'}")
        if not request.mapping:
            columns = {column.name: column for column in in_file if column.samples and not column.problem}
    for column in columns.values():
        if column.conflict:
            raise InputError(f"{source}: {column.name} {column.conflict}; split the file there, and import each part")
    agreed(columns, lambda column: column.rate_hz, "rates in Hz", str(source))
    rate_hz = next((column.rate_hz for column in columns.values() if column.rate_hz), profile.daq.rate_hz)
    if is_tdms and columns and not any(column.rate_hz for column in columns.values()):
        warn(f"{source} states no rate, so it is taken to be {name}.daq.rate_hz, {rate_hz:g} S/s")
    if not unfit and abs(rate_hz / profile.daq.rate_hz - 1) > _RATE_COERCION:
        try:
            config = config.overridden([f"{name}.daq.rate_hz={rate_hz!r}"])
            warn(f"{source} was sampled at {rate_hz:g} S/s, not {profile.daq.rate_hz:g}, and is processed at that rate")
        except InputError as error:
            unfit = f"{name} cannot work at the file's {rate_hz:g} S/s ({str(error).removeprefix('--set: ')})"
    used = {column.name for column in columns.values()}
    if unused := [column.name for column in in_file if column.name not in used]:
        warn(f"not imported, since {name} has no such input: {listed(unused)}")
    if unfit:
        unfit += f". Its samples are recorded as the device '{UNPROCESSED_DEVICE}', and no readings are made from them"
        warn(unfit)
    return _Plan(config, UNPROCESSED_DEVICE if unfit else name, columns, rate_hz, unfit)


def _start_ns(request: Request, columns: Mapping[str, Column]) -> int:
    if request.start_ns is not None:
        return request.start_ns
    agreed(columns, lambda column: column.start_ns, "start times in ns, so give --start", str(request.samples))
    start_ns = next((column.start_ns for column in columns.values() if column.start_ns), 0)
    if 1970 + start_ns // (31_556_952 * SECOND_NS) not in start.YEARS:
        raise InputError(f"{request.samples} states no start time; give the UTC of its first sample with --start")
    return start_ns


def _channels(plan: _Plan, source: str, warn: Warn) -> Iterator[Channel]:
    [profile] = plan.config.instruments.values()
    range_v = profile.daq.range_v
    for name, column in plan.columns.items():
        found = survey(column, source)
        if found.missing == column.samples:
            if plan.unfit or name in profile.signals:
                raise InputError(f"{source}: {column.name} holds nothing but NaN or infinite values")
            warn(f"{column.name} holds nothing but NaN, and is left out")
            continue
        if found.missing:
            warn(f"{column.name} holds {found.missing:,} NaN or infinite values; those instants become gaps")
        if found.peak_v > 1.1 * range_v:
            warn(
                f"{column.name} reaches {found.peak_v:.4g} V, and beyond daq.range_v, {range_v:g} V, counts as clipped"
            )
        if column.foreign_unit:
            warn(f"{column.name} is in {column.foreign_unit:.40}; its numbers are taken as volts")
        yield channel_for(name, column, found, range_v)


def _stretches(
    stated: StatedTime, pauses: list[Pause], plan: _Plan, channels: tuple[Channel, ...], samples: int, warn: Warn
) -> list[Stretch]:
    [profile] = plan.config.instruments.values()
    pulses = None
    if channel := next((channel for channel in channels if channel.name == PPS), None):
        events = sample_events(plan.device, [plan.columns[PPS]], (channel,), samples, plan.rate_hz)
        pulses = Pulses(events, channel, profile.pps)
    stretches = time_stretches(stated, pauses, pulses, plan.rate_hz)
    if pulses and (rough := next((stretch for stretch in stretches if stretch.unrefined), None)):
        where = f" of the segment at sample {rough.first:,}" if rough.first else ""
        warn(f"{PPS} cannot refine the start time{where}: {rough.unrefined}")
    if len(stretches) > 1:
        warn(
            f"the segments' start times show {counted(len(stretches) - 1, 'pause')}, the first before sample "
            f"{stretches[1].first:,}; those {stretches[-1].shift / plan.rate_hz:.3f} s become gaps"
        )
    if len(stretches) <= len(pauses):
        warn("the PC's clock jumped forward between segments, while the pulses ran on. The pulses are believed")
    return stretches


def _check_shift(shift_s: float | None, warn: Warn) -> None:
    if shift_s is not None and abs(shift_s) > start.TOLERANCE_S + 0.01:
        warn(
            f"the pulses move the start by {shift_s:+.3f} s, beyond the ±{start.TOLERANCE_S:g} s that it must be right "
            "to: every time may be a whole second wrong"
        )


def _doubted(stretch: Stretch) -> Stretch:
    """The clock then flags every time, and counts the doubt in each position."""
    return stretch._replace(stated=structs.replace(stretch.stated, uncertainty_s=_DOUBTED_S))
