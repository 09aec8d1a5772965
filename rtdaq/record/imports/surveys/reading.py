"""Reading a survey file of any form, which is recognised by its content."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from rtdaq.files.notation import Notation
from rtdaq.files.table import possible_headers, split_cells
from rtdaq.record.imports.surveys.fields import is_field
from rtdaq.record.imports.surveys.g856 import is_g856
from rtdaq.record.imports.surveys.g858 import is_g858
from rtdaq.record.imports.surveys.g858_survey import read_g858
from rtdaq.record.imports.surveys.header import Header, find_header, rows_below
from rtdaq.record.imports.surveys.layout import Layout
from rtdaq.record.imports.surveys.names import Name, known
from rtdaq.record.imports.surveys.source import Source
from rtdaq.record.imports.surveys.survey_file import SurveyFile
from rtdaq.record.imports.surveys.tables import read_survey_table

_UNKNOWN = (
    "its form is unknown. rtdaq reads G-858 .stn, MagArrow, MagDrone and Geosoft XYZ files, a table as text with a "
    "header such as x,y,field (--map names other columns, or numbers them), and volts in .npz or TDMS"
)


def read_survey(
    path: Path, mapping: Mapping[str, str], warn: Callable[[str], None], progress: Callable[[float], None]
) -> SurveyFile:
    """`mapping` gives the file's names for ours. `progress` gets the share of the file that has been read."""
    source = Source(path, warn, progress)
    if is_g858(source.head):
        if mapping:
            raise source.error("it is a G-858 file, which has no columns to name; leave out --map")
        survey = read_g858(source)
    elif is_g856(source.head):
        raise source.error("it is a G-856 or G-857 file, which has no positions; give it with --base")
    else:
        header = find_header(source.head, mapping.values())
        if header is None and any(
            known(list(map(Name.of, cells[:50]))) > 2 for *_, cells in possible_headers(source.head[:30])
        ):
            raise source.error("it has no rows of numbers below its header")
        if header is None or not (header.named or mapping or _field_is_third(source, header)):
            raise source.error(_UNKNOWN)
        if header.named and not (mapping or known([Name.of(title) for title in header.titles])):
            raise source.error(f"{_UNKNOWN}. Its columns are {', '.join(header.titles)[:300]}")
        survey = read_survey_table(source, Layout(source, header, mapping))
    if unplaced := np.count_nonzero(np.isnan(survey.x)):
        if unplaced == len(survey):
            raise source.error("no reading lies between two marks or near a fix, so none has a place")
        source.warn(f"{unplaced:,} of {len(survey):,} readings have no place: no fix or pair of marks is near them")
    return survey


def _field_is_third(source: Source, header: Header) -> bool:
    rows = [split_cells(row, header.delimiter) for row in rows_below(source.head, header.line, 200)]
    cells = [row[2].strip() for row in rows if len(row) == 3]
    return header.width == 3 and is_field(Notation.of(cells, header.delimiter).numbers(cells)[0])
