import dataclasses
import datetime

import numpy as np
import pytest

from rtdaq.errors import InputError
from rtdaq.record.imports.surveys.base_station import base_field_nt
from rtdaq.record.imports.surveys.survey_file import SurveyFile
from tests.record.imports.surveys.files import START, stamp, table, unix_s

TAKEN = np.arange(0, 3600, 7.0)
LOGGED = np.arange(-900, 4500, 10.0)


def diurnal(seconds):
    return 50_000 + 20 * np.sin(seconds / 2000)


def survey_from(start, clock="console"):
    time_ns = (unix_s(start) if clock == "console" else start) * 1e9 + TAKEN * 1e9
    return SurveyFile("table", diurnal(TAKEN)[:, None], "local", TAKEN, TAKEN, time_ns.astype(np.int64), clock)


def times(start):
    return [start + datetime.timedelta(seconds=second) for second in LOGGED]


def g856(start, field=None, poor=()):
    rows = enumerate(zip(times(start), diurnal(LOGGED) if field is None else field, strict=True))
    return "".join(f"*  0 {t:%j %H%M%S}{n:5d}{'?' if n in poor else ' '}{round(nt * 10)}\n" for n, (t, nt) in rows)


def styled(style):
    return [time.strftime(style) for time in times(START)]


def base(folder, text, survey=None, offset_h=0.0):
    (path := folder / "base").write_text(text)
    warnings = []
    return base_field_nt(path, survey or survey_from(START), offset_h, warnings.append), "\n".join(warnings)


@pytest.mark.parametrize(
    "text",
    [
        g856(START),
        "line;day;time;station;value\n" + "\n".join(";".join(row.split()[1:]) for row in g856(START).splitlines()),
        "\n".join(
            f"0 {nt:.3f} 0.000 {stamp(t)} 0" for t, nt in zip(times(START)[::-1], diurnal(LOGGED)[::-1], strict=True)
        ),
        table("time,field", styled("%Y-%m-%d %H:%M:%S"), diurnal(LOGGED)),
        table("date,time,nT", styled("%d/%m/%Y"), styled("%H%M%S"), diurnal(LOGGED)),
        table("time,base", styled("%H:%M:%S"), diurnal(LOGGED)),
        table("A logger\nof some make", LOGGED * 0, styled("%m/%d/%y"), styled("%H:%M:%S"), diurnal(LOGGED)),
    ],
    ids=range(7),
)
def test_every_form_gives_the_field_at_each_reading(tmp_path, text):
    np.testing.assert_allclose(base(tmp_path, text)[0], diurnal(TAKEN), atol=0.06, rtol=0)


def test_spikes_poor_signals_and_setting_up_are_left_out(tmp_path):
    field = diurnal(LOGGED)
    field[:12] += [300, 300, 280, -90, -30, -30, -30, -30, -30, -30, -30, -30]
    field[200:203] += 60
    field[300:320] += 4
    start = START + datetime.timedelta(seconds=880)
    found, _ = base(tmp_path, g856(start, field, poor=range(300, 320)))
    np.testing.assert_allclose(found, diurnal(np.maximum(TAKEN - 880, -780)), atol=0.1, rtol=0)


@pytest.mark.parametrize("year", [2023, 2024])
@pytest.mark.parametrize("minutes", [-20, 5])
def test_a_g856_runs_through_new_year(tmp_path, year, minutes):
    start = datetime.datetime(year + 1, 1, 1) + datetime.timedelta(minutes=minutes)
    np.testing.assert_allclose(base(tmp_path, g856(start), survey_from(start))[0], diurnal(TAKEN), atol=0.06, rtol=0)


def test_a_survey_with_only_the_time_of_day_finds_its_day(tmp_path):
    survey = survey_from(14 * 3600 + 20 * 60, "time_of_day")
    np.testing.assert_allclose(base(tmp_path, g856(START), survey)[0], diurnal(TAKEN), atol=0.06, rtol=0)
    with pytest.raises(InputError, match="several days"):
        base(tmp_path, g856(START) + g856(START + datetime.timedelta(1)), survey)


@pytest.mark.parametrize("hours", [-5, 9.5, -960])
def test_a_base_that_misses_the_survey_names_the_offset_that_fits(tmp_path, hours):
    start = START + datetime.timedelta(hours=hours)
    spans = f"ran from {times(start)[0]:%Y-%m-%d %H:%M}.*survey from 2024-06-03 14:20:00 to 2024-06-03 15:19:58"
    with pytest.raises(InputError, match=f"{spans}.*--base-offset {hours} would fit"):
        base(tmp_path, g856(start))
    np.testing.assert_allclose(base(tmp_path, g856(start), offset_h=hours)[0], diurnal(TAKEN), atol=0.06, rtol=0)


def test_a_base_that_stops_early_is_refused_unless_little_is_missed(tmp_path):
    lines = g856(START).splitlines(keepends=True)
    with pytest.raises(InputError, match=r"misses the survey's time.*No change of time zone"):
        base(tmp_path, "".join(lines[:200]))
    assert "no reading near" in base(tmp_path, "".join(lines[:405]))[1]


@pytest.mark.parametrize(
    ("text", "survey", "message"),
    [
        (g856(START), dataclasses.replace(survey_from(START), time_ns=None, clock=None), "survey has no time"),
        (g856(START), survey_from(0, "elapsed"), "give --start"),
        ("no numbers\n", None, "form is unknown"),
        (table("station,field", LOGGED, diurnal(LOGGED)), None, "no times"),
        (table("time,field", styled("%H:%M:%S"), diurnal(LOGGED) / 1000), None, "µT"),
    ],
    ids=range(5),
)
def test_what_cannot_be_matched_is_refused(tmp_path, text, survey, message):
    with pytest.raises(InputError, match=message):
        base(tmp_path, text, survey)
