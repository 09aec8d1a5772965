"""Dig results from a CSV file."""

import math
import re
from datetime import UTC, datetime
from pathlib import Path

from rtdaq.errors import InputError
from rtdaq.files.table import read_table
from rtdaq.site.digs import Dig, record_dig
from rtdaq.site.site import Site

MOST_ROWS = 100_000

_DEPTHS = {"dig_depth_m": 1.0, "depth_m": 1.0, "depth": 1.0, "depth_cm": 0.01}
_DAY_NS = 86_400 * 10**9
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(?:[T ]\s*(\d{1,2})(:.*))?")


def import_digs(site: Site, path: Path) -> tuple[int, int]:
    """All of the file's results, or none. Returns how many were new, and how many the site had already."""
    digs, new = read_digs(path), 0
    with site.writing():
        for where, dig in digs:
            try:
                new += record_dig(site, dig, unless_known=True)[1]
            except InputError as error:
                raise InputError(f"{where}: {error}. Nothing was recorded") from None
    return new, len(digs) - new


def read_digs(path: Path) -> list[tuple[str, Dig]]:
    """Each with its place in the file. A row that has only an id is a target that has not been dug."""
    table = read_table(path, ["id"], ["kind", "dig_kind", "note", "dig_note", "dug_utc", "date", "rank", *_DEPTHS])
    if len(table) > MOST_ROWS:
        raise InputError(f"{path} has {len(table):,} rows, and may have {MOST_ROWS:,}")
    if "kind" not in table and "dig_kind" not in table:
        raise InputError(f"{path} has no column 'kind'; it needs id and kind, and may have depth_m, note and dug_utc")

    def texts(*names: str) -> list[str]:
        return next((table.texts(name) for name in names if name in table), [""] * len(table))

    # In an exported dig list, `depth_m` is the fit's.
    depth = next((name for name in list(_DEPTHS)[: 1 if "rank" in table else None] if name in table), None)
    depths_m = (table.numbers(depth) * _DEPTHS[depth]).tolist() if depth else [math.nan] * len(table)
    columns = texts("id"), texts("dig_kind", "kind"), depths_m, texts("dig_note", "note"), texts("dug_utc", "date")
    digs, day_first = [], _is_day_first(columns[-1])
    for row, (target_id, kind, depth_m, note, when) in enumerate(zip(*columns, strict=True)):
        if not (kind or note or when) and math.isnan(depth_m):
            continue
        depth_m = None if math.isnan(depth_m) else round(depth_m, 6)
        try:
            arguments = {"id": target_id, "kind": _typed(kind), "depth_m": depth_m, "note": _typed(note)}
            digs.append((table.where(row), Dig.of(arguments, between_ns(when, day_first))))
        except InputError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
    return digs


def between_ns(text: str, day_first: bool | None = None) -> tuple[int, int] | None:
    """The start and the end of a day, or an instant twice. With no offset it is UTC."""
    if not (text := text.strip()):
        return None
    ordered = text
    if parts := _YEAR_LAST.fullmatch(text):
        if (day_first := _is_day_first([text]) if day_first is None else day_first) is None and parts[1] != parts[3]:
            raise InputError(f"{text[:40]!r} does not say which is the day and which the month; write it as 2026-06-01")
        ordered = parts.expand(r"\4-\3-\1\5" if day_first else r"\4-\1-\3\5")
    try:
        if (parts := _YEAR_FIRST.fullmatch(ordered)) is None:
            raise ValueError
        year, month, day, hour, rest = parts.groups()
        moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}" + (f"T{hour:0>2}{rest}" if hour else ""))
        if not 1980 <= moment.year <= 2200:
            raise ValueError
    except ValueError:
        raise InputError(
            f"{text[:40]!r} is not a date such as 2026-06-01, or a time such as 2026-06-01 14:30"
        ) from None
    time_ns = round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1e6) * 1000
    return time_ns, time_ns + (0 if hour else _DAY_NS)


def _is_day_first(texts: list[str]) -> bool | None:
    """A spreadsheet writes all its dates one way, and one of them may show which. With dots, the day is first."""
    dates = [parts for text in texts if (parts := _YEAR_LAST.fullmatch(text.strip()))]
    if any(parts[2] == "." or int(parts[1]) > 12 for parts in dates):
        return True
    return False if any(int(parts[3]) > 12 for parts in dates) else None


def _typed(cell: str) -> str:
    """Without the apostrophe by which an export keeps a spreadsheet from taking it for a formula."""
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell
