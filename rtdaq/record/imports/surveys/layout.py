"""Which column of a table holds what, judged by the names, by `--map` and by the first rows."""

import re
from collections.abc import Mapping

import numpy as np

from rtdaq.arrays import Floats
from rtdaq.errors import InputError, suggest
from rtdaq.files.notation import NOT_MEASURED, Notation
from rtdaq.files.table import name_key, split_cells
from rtdaq.record.imports.surveys import names
from rtdaq.record.imports.surveys.fields import is_field
from rtdaq.record.imports.surveys.header import LINE_ROW, Header, rows_below
from rtdaq.record.imports.surveys.names import MOST_SENSORS, PAIRS, Name
from rtdaq.record.imports.surveys.source import Source

FIELDS = ("field", *(f"field{number}" for number in range(2, MOST_SENSORS + 1)))
MAPPABLE = (*FIELDS, *(name for pair in PAIRS for name in pair), "time", "date", "height", "line")

_SAMPLE_ROWS = 2000
_DATE = re.compile(r"\d+([-/.])\w+\1\d+")


class Layout:
    def __init__(self, source: Source, header: Header, mapping: Mapping[str, str], *, placed: bool = True) -> None:
        """A base station's table is not `placed`: only its field and time are wanted."""
        self._source, self.header = source, header
        self.names = [Name.of(title) for title in header.titles]
        rows = (split_cells(row, header.delimiter) for row in rows_below(source.head, header.line, _SAMPLE_ROWS))
        self._sample = [row for row in rows if len(row) >= min(header.width, len(self.names))]
        self.form = self._form()
        self.mapped = self._mapped(mapping)
        self.columns = {ours: index for ours, index in self.mapped.items() if index is not None and ours not in FIELDS}
        if placed and not (mapping or header.named):
            source.warn("its columns have no names; they are taken as x, y and field, unless --map numbers them")
            self.mapped, self.columns = {"x": 0, "y": 1, "field": 2}, {"x": 0, "y": 1}
        self.pair = self._pair() if placed else None
        self._choose_time()
        self.sensors = self._sensors()  # For each, the column of its total field, or those of its three axes.
        self.heights = self._heights() if placed else []
        for ours in ("valid", "line", "sensor", "up", "separation", "quality") if placed else ("valid",):
            self._choose(ours)
        if self.form == "MagDrone" and Name("quality", "") in self.names:
            self.columns["quality"] = self.names.index(Name("quality", ""))
        numeric = [index for sensor in self.sensors for index in sensor] + [self.columns[n] for n in self.pair or ()]
        cells = [self.cells(index) for index in numeric]
        self.notation = Notation.of([cell for row in zip(*cells, strict=True) for cell in row], header.delimiter)

    def title(self, ours: str) -> str:
        return self.header.titles[self.columns[ours]]

    def cells(self, index: int) -> list[str]:
        """The column's first cells."""
        return [row[index].strip() if index < len(row) else "" for row in self._sample]

    def _values(self, index: int) -> Floats:
        cells = self.cells(index)
        return Notation.of(cells, self.header.delimiter).numbers(cells)[0]

    def _form(self) -> str:
        keys = {name.key for name in self.names}
        if keys & {"magvalid", "mag1valid"}:
            return "MagArrow"
        if {"b1x", "timestamp"} <= keys:
            return "MagDrone"
        return "Geosoft XYZ" if any(map(LINE_ROW.fullmatch, self._source.head)) else "table"

    def _mapped(self, mapping: Mapping[str, str]) -> dict[str, int | None]:
        """A name that is mapped to nothing is left unread."""
        mapped: dict[str, int | None] = {}
        for given, theirs in mapping.items():
            ours = "field" if name_key(given) == "field1" else name_key(given)
            if ours not in MAPPABLE:
                raise InputError(f"--map has the unknown name '{given}'; {suggest(given, MAPPABLE)}")
            mapped[ours] = self._index(theirs) if theirs.strip() else None
        taken = [index for index in mapped.values() if index is not None]
        if twice := [index for index in taken if taken.count(index) > 1]:
            raise InputError(f"--map names the column '{self.header.titles[twice[0]]}' twice")
        return mapped

    def _index(self, theirs: str) -> int:
        titles, bare = self.header.titles, Name.of(theirs).key
        for found in (
            [title == theirs for title in titles],
            [name_key(title) == name_key(theirs) for title in titles],
            [name.key == bare for name in self.names],
            [str(index + 1) == theirs for index in range(len(titles))],
        ):
            if any(found):
                return found.index(True)
        raise self._source.error(f"it has no column '{theirs}', which --map names; {suggest(theirs, titles)}")

    def _free(self, ours: str) -> list[int]:
        if ours in self.mapped:
            return [self.columns[ours]] if ours in self.columns else []
        found = [index for index in names.columns_named(ours, self.names) if index not in self.mapped.values()]
        return [index for index in found if index < self.header.width]

    def _choose(self, ours: str) -> None:
        if found := self._free(ours):
            self.columns[ours] = found[0]

    def _pair(self) -> tuple[str, str]:
        asked = [pair for pair in PAIRS if any(ours in self.columns for ours in pair)]
        if len(asked) > 1:
            raise InputError("--map takes one pair of x and y, easting and northing, or latitude and longitude")
        whole = [pair for pair in asked or PAIRS if all(map(self._free, pair))]
        if not whole:
            header = ", ".join(self.header.titles)[:300]
            raise self._source.error(
                f"its header on line {self.header.line} ({header}) has no columns for x and y, easting and northing, "
                "or latitude and longitude; name yours, as in --map x=COLUMN --map y=COLUMN"
            )
        filled = [pair for pair in whole if any(np.nan_to_num(self._values(self._free(n)[0])).any() for n in pair)]
        pair = (filled or whole)[0]
        for ours in pair:
            self._choose(ours)
            self._only_one(self.columns[ours])
        return pair

    def _sensors(self) -> list[list[int]]:
        mapped = [[index] for ours in FIELDS if (index := self.mapped.get(ours)) is not None]
        if "field" in self.mapped and mapped:
            return mapped
        taken = {*self.mapped.values(), *self.columns.values()}
        sets = [[[index] for index in found if index not in taken] for found in names.field_columns(self.names)]
        sets = [found for found in (*sets, names.axis_columns(self.names)) if found]
        # A name as loose as `value` or `s` may be anything, so what holds a field goes first.
        fitting = [found for found in sets if any(map(self._holds_field, found))]
        if not fitting:
            likely = [index for index in range(len(self.names)) if index not in taken and self._holds_field([index])]
            hinted = [index for index in likely if not self.pair or names.hints_at_field(self.names[index])]
            title = self.header.titles[(hinted or likely)[0]] if likely else "COLUMN"
            if hinted and not sets:
                self._source.warn(f"column '{title}' is taken as the total field")
                return [hinted[:1], *mapped]
            if not sets:
                raise self._lacks("the total field in nT", f"--map field={title}")
        sensors = (fitting or sets)[0][: 1 if mapped else None] + mapped
        if len(sensors) > MOST_SENSORS:
            raise self._source.error(
                f"it has {len(sensors)} sensors, and the limit is {MOST_SENSORS}; choose with --map"
            )
        for sensor in sensors:
            self._only_one(sensor[0])
        return sensors

    def _holds_field(self, columns: list[int]) -> bool:
        return is_field(np.linalg.norm([self._values(index).clip(-1e9, 1e9) for index in columns], axis=0))

    def _choose_time(self) -> None:
        def written(index: int) -> bool:
            return any(re.search(r"\d:\d", cell) for cell in self.cells(index))

        def filled(ours: str) -> list[int]:
            return [i for i in self._free(ours) if any(cell.casefold() not in NOT_MEASURED for cell in self.cells(i))]

        dates, times = filled("date"), filled("time") or self._free("time")
        # A clock's time is better than the logger's count of milliseconds beside it.
        times = [index for index in times if written(index)] or times
        if not self.pair:
            # A base station's file has no --map, so what is written as a date or a time is taken as one.
            every = range(len(self.names))
            times = times or [index for index in every if written(index)]
            dates = dates or [i for i in every if self.cells(i) and _DATE.fullmatch(self.cells(i)[0])]
        if not times and "time" not in self.mapped and dates and written(dates[0]):
            times, dates = dates, []
        self.columns.pop("date", None)
        if times:
            self.columns["time"] = times[0]
            if dates:
                self.columns["date"] = dates[0]

    def _heights(self) -> list[int]:
        each = names.height_columns(self.names)
        return each if len(each) == len(self.sensors) > 1 and "height" not in self.mapped else self._free("height")[:1]

    def _only_one(self, index: int) -> None:
        if self.names.count(self.names[index]) > 1 and index not in self.mapped.values():
            raise self._source.error(
                f"there are two columns named '{self.header.titles[index]}'; rename one, or give its number with --map"
            )

    def _lacks(self, what: str, option: str) -> InputError:
        header = ", ".join(self.header.titles)[:300]
        remedy = (
            f"name yours, as in {option}" if self.pair else "a base station's table needs a header such as time,field"
        )
        return self._source.error(
            f"its header on line {self.header.line} ({header}) has no column for {what}; {remedy}"
        )
