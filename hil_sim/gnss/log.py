"""A real receiver's log, cut into epochs so that it can be played at its own pace."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from rtdaq.errors import InputError

LIMIT_BYTES = 64 * 2**20
_LEAD_MS = 250  # From the scenario's start to the log's first epoch.
_LONGEST_PAUSE_MS = 600_000
_DAY_MS = 86_400_000
_TIME = re.compile(
    rb"\$(?:(?:..(?:GGA|RMC|ZDA|GST|GNS|HPR|LL[QK])|PTNL,(?:GGK|AVR|PJK)|PSAT,HPR|PSSN,HRP|PASHR|PANDA|PAOGI),"
    rb"|KSXT,\d{8})(\d\d)(\d\d)(\d\d(?:\.\d+)?),"
)
_DATES = (
    re.compile(rb"\$..RMC,(?:[^,]*,){8}(?P<day>\d\d)(?P<month>\d\d)(?P<year>\d\d),"),
    re.compile(rb"\$..ZDA,[^,]*,(?P<day>\d\d),(?P<month>\d\d),\d\d(?P<year>\d\d),"),
    re.compile(rb"\$KSXT,\d\d(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)\d{6}"),
    re.compile(rb"\$PTNL,(?:GGK|PJK),[^,]*,(?P<month>\d\d)(?P<day>\d\d)(?P<year>\d\d),"),
)


class ReceiverLog:
    """Its bytes are passed on as they are, binary and broken sentences too, apart from a header of `#` lines."""

    def __init__(self, path: Path, undated: datetime, baud: int) -> None:
        """`undated` gives the day where the log has none, and the start where it has no times either."""
        self.start = undated
        self.bursts: list[tuple[float, list[bytes]]] = []
        data = _read(path)
        if not _TIME.search(data):
            self.bursts = [(at * 10 / baud, [data[at : at + 64]]) for at in range(0, len(data), 64)]
            return
        elapsed_ms, last_ms, dated = _LEAD_MS, None, False
        self.bursts.append((elapsed_ms / 1e3, []))
        for line in data.splitlines(keepends=True):
            if time := _TIME.search(line):
                of_day_ms = round(1000 * (int(time[1]) * 3600 + int(time[2]) * 60 + float(time[3])))
                step_ms = 0 if last_ms is None else (of_day_ms - last_ms) % _DAY_MS
                if step_ms > _DAY_MS - 5000:  # A straggler from an earlier epoch.
                    self.bursts[-1][1].append(line)
                    continue
                if step_ms:
                    # Across a jump, as after a cold start, only the place within the second is kept.
                    elapsed_ms += step_ms if step_ms <= _LONGEST_PAUSE_MS else 1000 + step_ms % 1000
                    self.bursts.append((elapsed_ms / 1e3, []))
                day = None if dated else _date(line)
                if day or last_ms is None:
                    midnight = day or undated.replace(hour=0, minute=0, second=0, microsecond=0)
                    self.start, dated = midnight + timedelta(milliseconds=of_day_ms - elapsed_ms), bool(day)
                last_ms = of_day_ms
            self.bursts[-1][1].append(line)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(LIMIT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > LIMIT_BYTES:
        raise InputError(f"{path} is larger than the limit of {LIMIT_BYTES // 2**20} MiB for a receiver's log")
    return re.sub(rb"\A(?:#[^\n]*\n)+", b"", data)


def _date(line: bytes) -> datetime | None:
    for pattern in _DATES:
        if date := pattern.search(line):
            try:
                return datetime(1980 + (int(date["year"]) - 80) % 100, int(date["month"]), int(date["day"]), tzinfo=UTC)
            except ValueError:
                return None
    return None
