"""Unresolved targets at the terminal."""

import pytest

from rtdaq import offline
from rtdaq.cli.import_samples import import_samples
from rtdaq.cli.library import library_add
from rtdaq.cli.status_view import StatusView
from rtdaq.errors import InputError
from rtdaq.record.imports import survey_import
from tests.office.runs import Dictated
from tests.qc.surveys import configured, on, process, simulated
from tests.unresolved import UNKNOWN

FITTED = {"topic": "target", "id": "a-1", "easting": 1.0, "northing": 2.0, "depth": 0.3, "flags": []}
UNRESOLVED = FITTED | UNKNOWN | {"id": "a-2", "flags": ["unresolved"]}


def test_the_status_counts_them_until_they_are_fitted():
    config, view = configured(), StatusView({})
    for message in (on(process(config, simulated(config, 2)), "health")[-1], FITTED, UNRESOLVED):
        view.update(message)
    assert "Targets: 2 (1 unresolved); latest a-2 unresolved anomaly at 1.00 E  2.00 N" in view.line()
    view.update(FITTED | {"id": "a-2"})
    assert "Targets: 2; latest a-2 item at" in view.line()


@pytest.mark.parametrize(("messages", "wanted"), [([UNRESOLVED], None), ([FITTED, UNRESOLVED], "a-2")])
def test_the_library_refuses_one(messages, wanted, tmp_path, monkeypatch):
    monkeypatch.setattr(offline, "replay", lambda _: messages)
    with pytest.raises(InputError, match=r"a-2 is unresolved .*survey the item again"):
        library_add(Dictated().record(tmp_path), tmp_path / "site.toml", "pipe", wanted)
    assert not (tmp_path / "site.toml").exists()


def test_an_import_counts_them(tmp_path, monkeypatch, capsys):
    def record(config, events, directory, observe):
        for message in (FITTED, UNRESOLVED, UNRESOLVED | {"id": "a-3"}, FITTED | {"id": "a-3"}):
            observe(message)
        return directory

    monkeypatch.setattr(survey_import, "record_events", record)
    rows = (f"{n // 20 / 2},{n % 20 / 4},{50_000 + n % 7}\n" for n in range(60))
    (tmp_path / "walk.csv").write_text("x,y,field\n" + "".join(rows))
    import_samples(tmp_path / "walk.csv", tmp_path / "out")
    assert "Found 3 targets (1 unresolved);" in capsys.readouterr().out
