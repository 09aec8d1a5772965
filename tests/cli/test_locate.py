import json

import numpy as np
import pytest

from rtdaq.bench.tracking import TRIPOD
from rtdaq.cli.locate import locate
from rtdaq.errors import InputError
from rtdaq.tracking.models.fields import Source

SOURCE = Source(np.array([1.0, 2.0, -0.5]), np.array([0, 30.0, 40.0]))


def rows(shot, source=SOURCE):
    return [",".join(map(str, [shot, *row])) for row in np.column_stack([TRIPOD, source.field(TRIPOD)])]


@pytest.fixture
def write(tmp_path):
    def written(lines):
        (tmp_path / "shots.csv").write_text("\n".join(["shot,x,y,z,bx,by,bz", *lines]))
        return tmp_path / "shots.csv"

    return written


@pytest.fixture
def run(capsys):
    def records(path, **options):
        locate(path, json=True, **options)
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return records


def test_a_real_magnet_is_found_within_half_a_millimetre(run, shared_data):
    found = run(shared_data / "dipole" / "magnet.csv")
    truth = np.loadtxt(shared_data / "dipole" / "magnet-truth.csv", delimiter=",", skiprows=1)
    assert [each["shot"] for each in found] == truth[:, 0].tolist()
    errors = np.linalg.norm([each["position"] for each in found] - truth[:, 1:], axis=1)
    assert np.median(errors) < 0.5e-3
    assert errors.max() < 2e-3


@pytest.mark.parametrize("noise", [None, 0.65])
def test_a_real_em63_is_found_within_12_cm(run, shared_data, noise):
    found = run(shared_data / "dipole" / "em63-trial.csv", loop=1, noise=noise)
    assert [each["shot"] for each in found] == [3, 29]
    for each in found:
        assert np.linalg.norm(each["position"]) < 0.12
        assert np.linalg.norm(each["moment"]) == pytest.approx(406, abs=3)


def test_a_shot_that_cannot_be_solved_is_reported_and_loses_no_other(run, write):
    first, second = rows("007"), rows("west")
    found = run(write([*first[:2], second[0], *first[2:], "007,,0,0,1,2,3"]))
    assert [(each["shot"], each["flags"]) for each in found] == [
        ("007", ["unplaced_readings"]),
        ("west", ["too_few_readings"]),
    ]
    np.testing.assert_allclose(found[0]["position"] + found[0]["moment"], [1, 2, -0.5, 0, 30, 40], atol=1e-6)
    assert [found[1][key] for key in ("position", "moment", "covariance", "misfit")] == [None] * 4


@pytest.mark.parametrize(
    ("labels", "shots"),
    [(["3.0", "4.000000000000000000e+00"], [3, 4]), (["3", "3.0"], ["3", "3.0"]), (["1", "1.10"], ["1", "1.10"])],
)
def test_labels_become_numbers_only_where_nothing_is_lost(run, write, labels, shots):
    assert [each["shot"] for each in run(write(rows(labels[0]) + rows(labels[1])))] == shots


def test_the_covariance_follows_the_given_noise_and_shrinks_with_a_known_moment(run, write):
    path = write(rows(1))
    one, two, known = (run(path, **each)[0] for each in ({"noise": 1}, {"noise": 2}, {"noise": 1, "moment": 50}))
    np.testing.assert_allclose(two["covariance"], 4 * np.array(one["covariance"]))
    assert np.trace(known["covariance"]) < np.trace(one["covariance"])
    assert known["tilt_deg"] == pytest.approx(36.87, abs=0.01)


def test_a_given_yaw_is_used(run, write):
    path = write(rows(1, Source(SOURCE.position, SOURCE.moment, side_m=1, yaw_rad=np.radians(20))))
    assert run(path, loop=1, yaw=20)[0]["misfit"] < 1e-9 < 1e-5 < run(path, loop=1, yaw=-20)[0]["misfit"]


def test_the_table_shows_each_shot_with_no_control_characters(write, capsys):
    locate(write([*rows("a\x1b[2J"), rows("b")[0]]))
    output = capsys.readouterr()
    _, solved, unsolved = output.out.splitlines()
    assert solved.split()[:4] == ["a\\x1b[2J", "1.0000", "2.0000", "-0.5000"]
    assert unsolved.split() == ["b", "too_few_readings"]
    assert "shot b: too few readings" in output.err


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (rows(1), {"loop": 0}, "--loop must be a positive"),
        (rows(1), {"moment": -4}, "--moment must be a positive"),
        (rows(1), {"noise": np.nan}, "--noise must be a positive"),
        (rows(1), {"yaw": 10}, "--yaw needs --loop"),
        (rows(""), {}, "line 2: the row names no shot"),
        (rows(1)[:1], {}, "no shot .* could be solved"),
    ],
)
def test_bad_input_names_its_cause(write, lines, options, message):
    with pytest.raises(InputError, match=message):
        locate(write(lines), **options)
