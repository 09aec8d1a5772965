"""Other software's files, made here with no help from rtdaq."""

import datetime
import functools
import operator

import numpy as np

from rtdaq.config import load_config
from rtdaq.events import Armed, Block
from rtdaq.record.imports.importer import Request, import_file
from rtdaq.record.reader import Recording

RATE_HZ = 100_000
SIGNALS = ("E", "F", "G", "H", "M", "X1", "Y1", "current")
MIDNIGHT_NS = 1_777_680_000 * 10**9  # 2026-05-02


def cube(seconds):
    samples = round(seconds * RATE_HZ)
    noise = np.random.default_rng(0).normal(0, 1e-3, samples)
    arrays = {name: noise * (number + 1) for number, name in enumerate(SIGNALS)}
    return arrays | {"current": 8 * (1 - 4 * np.abs((np.arange(samples) - 236) / 1111 % 1 - 0.5))}


def pulses(start_ns, samples, ppm=0.0, rate_hz=RATE_HZ):
    times_s = start_ns % 10**9 * 1e-9 + np.arange(samples) / (rate_hz * (1 + ppm * 1e-6))
    return 5 * np.exp(-(times_s % 1) / 0.05)


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n".encode()


def clock(time_ns):
    return datetime.datetime.fromtimestamp(time_ns / 1e9, datetime.UTC)


def gga(time_ns, north_minutes=0.0):
    latitude = f"45{10 + north_minutes:011.8f}"
    return sentence(f"GPGGA,{clock(time_ns):%H%M%S.%f},{latitude},N,00900.0,E,4,12,0.8,57.0,M,43.0,M,1.0,0001")


def zda(time_ns):
    return sentence(f"GPZDA,{clock(time_ns):%H%M%S.%f,%d,%m,%Y},00,00")


def run_import(path, start_ns=MIDNIGHT_NS, overrides=(), **options):
    """The recording, and the warnings."""
    warnings = []
    request = Request(path, path.parent / "out", start_ns, **options)
    return Recording(import_file(request, load_config(overrides=overrides), warnings.append).folder), warnings


def volts_of(recording):
    events = list(recording.events())
    [armed] = [event for event in events if isinstance(event, Armed)]
    counts = np.concatenate([event.counts for event in events if isinstance(event, Block)], axis=1)
    return {channel.name: channel.volts(row) for channel, row in zip(armed.channels, counts, strict=True)}
