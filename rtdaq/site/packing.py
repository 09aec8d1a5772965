"""The blobs of a site: tables of named columns, and fitted sources. Events carry the same bytes."""

from dataclasses import fields
from typing import Any

import numpy as np
import zstandard

from rtdaq.arrays import Records
from rtdaq.errors import InputError
from rtdaq.publish import wire
from rtdaq.tracking.survey.sources import FittedSource

_LIMIT_BYTES = 256 * 2**20
# A place needs all its digits, and so does a sample's number. Seven will do for the rest.
_EXACT = ("sample", "position")
_NOT_STORED = ("fields", "target_id")  # The target's own message has these.


def pack_records(records: Records) -> bytes:
    columns = {name: records[name] for name in records.dtype.names or ()}
    short = {name: each.astype("<f4") for name, each in columns.items() if each.dtype == float and name not in _EXACT}
    return zstandard.compress(wire.pack(columns | short), 1)


def unpack_records(body: bytes) -> Records:
    """With every float in double precision."""
    try:
        if zstandard.frame_content_size(body) > _LIMIT_BYTES:
            raise zstandard.ZstdError("too long")
        columns = wire.unpack(zstandard.decompress(body))
    except (zstandard.ZstdError, InputError) as error:
        raise InputError(f"stored readings are damaged ({error}); `rtdaq site rebuild` makes them again") from None
    kinds = [(name, float if each.dtype.kind == "f" else each.dtype, each.shape[1:]) for name, each in columns.items()]
    records = np.zeros(len(next(iter(columns.values()))), kinds)
    for name, column in columns.items():
        records[name] = column
    return records


def pack_source(source: FittedSource) -> bytes:
    return wire.pack({each.name: getattr(source, each.name) for each in fields(source) if each.name not in _NOT_STORED})


def unpack_source(body: bytes) -> FittedSource:
    stored = wire.unpack(body)
    known: dict[str, Any] = {each.name: stored[each.name] for each in fields(FittedSource) if each.name in stored}
    known["flags"] = tuple(known["flags"])
    return FittedSource(**known)
