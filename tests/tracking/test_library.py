import numpy as np
import pytest

from rtdaq.errors import InputError
from rtdaq.files.schema import Attachment
from rtdaq.instruments.matching import supplied_entries
from rtdaq.tracking.classify.entries import measured_entry, modelled_entry, spheroid_spectra_m3
from rtdaq.tracking.classify.library import HEADER, Library, read_entries
from tests.instruments.alltem.signals import profile
from tests.tracking.test_description import GATES, described, single, solid

SUPPLIED = Library(list(supplied_entries()), GATES)


def curves_of(entry):
    return np.array(entry.amplitudes_m3) @ GATES.respond(np.array(entry.time_constants_s)).T


def own(name="pipe", ordnance=True):
    return measured_entry(name, single((2, 0.4, 0.35)), GATES, ordnance=ordnance, ferrous=True, note="")


def test_the_supplied_items_say_that_they_are_modelled_and_are_what_the_model_gives():
    for entry in supplied_entries():
        diameter, _, length = entry.note.split()[2:5]
        assert entry.source == "modelled"
        again = modelled_entry(entry.name, float(diameter) / 1000, float(length) / 1000)
        np.testing.assert_allclose(curves_of(entry), curves_of(again), rtol=0.01)


def test_a_round_spheroid_is_near_the_exact_sphere():
    hz = np.array([1e-3, 100, 1000, 1e4, 1e9])
    x = 0.05 * np.sqrt(2j * np.pi * hz * 4e-7 * np.pi * 70 * 5e6)
    tanh = np.tanh(x)
    factor = (140 * (tanh - x) + x**2 * tanh - x + tanh) / (70 * (tanh - x) - (x**2 * tanh - x + tanh))
    exact = 2 * np.pi * 0.05**3 * factor
    for spectrum in spheroid_spectra_m3(0.1, 0.1001, 5e6, 70, 2 * np.pi * hz):
        assert np.abs(spectrum - exact).max() < 0.03 * abs(exact[0])


def test_the_model_is_near_the_published_one_for_a_60_mm_spheroid():
    """MM-1532, appendix A, gives 973 and 247 cm³ between 400 and 900 µs, from another approximation and steel."""
    entry = modelled_entry("test", 0.06, 0.18)
    left = np.exp(-np.linspace(4e-4, 9e-4, 50)[:, None] / entry.time_constants_s).mean(axis=0)
    np.testing.assert_allclose(np.array(entry.amplitudes_m3) @ left, [973e-6, 247e-6, 247e-6], rtol=0.5)


@pytest.mark.parametrize(
    ("sizes_m", "name"),
    [((0.08, 0.02, 0.02), "20 mm"), ((0.24, 0.06, 0.06), "60 mm"), ((0.33, 0.081, 0.081), "81 mm")],
)
def test_an_independent_model_of_a_round_matches_its_entry(sizes_m, name):
    assert SUPPLIED.matches(described(solid(sizes_m, "steel")))[0].entry.name.startswith(name)


def test_a_plate_matches_no_round():
    assert SUPPLIED.matches(described(solid((0.02, 0.2, 0.2), "steel"))) == []


def test_a_measured_entry_survives_its_file_and_matches_its_own_curves():
    name = 'Rohr "2″" \\ groß'
    (entry,) = read_entries(Attachment("a.toml", HEADER + own(name).toml()))
    (match,) = Library([entry], GATES).matches(described(single((2, 0.4, 0.35))))
    assert match.fields() == {
        "name": name,
        "misfit": pytest.approx(0, abs=0.02),
        "ordnance": True,
        "source": "measured",
    }


def test_an_entry_serves_another_drive_frequency():
    gates = profile(mains_hz=50).gates(100_000)
    entry, expected = own(), gates.respond(np.array([2e-3, 1e-3, 1e-3])).T * [[2e-3], [4e-4], [3.5e-4]]
    found = np.array(entry.amplitudes_m3) @ gates.respond(np.array(entry.time_constants_s)).T
    np.testing.assert_allclose(found, expected, rtol=0.03, atol=0.002 * expected.max())


def test_ordnance_and_doubt_rank_above_clutter_and_nothing_ranks_at_zero():
    rod, disk = described(single((2, 0.4, 0.35))), described(single((1, 1, 0.5), (1e-3,) * 3))
    ordnance, clutter = (Library([own(ordnance=flag)], GATES).matches(rod) for flag in (True, False))
    priority = SUPPLIED.priority
    doubtful = priority(disk, [], ("poor_fit",))
    assert priority(rod, ordnance, ()) > max(doubtful, priority(rod, [], ()))
    assert min(doubtful, priority(rod, [], ())) >= 0.8 > priority(disk, [], ()) > 0
    assert priority(rod, clutter, ()) == priority(rod, [], ())
    assert priority(disk, [], ("overlapping",)) == priority(disk, [], ())


def test_what_is_far_smaller_than_any_ordnance_ranks_lowest_unless_its_size_is_in_doubt():
    library, curves = Library([own()], GATES), single((2, 0.4, 0.35))
    full, half, tiny = (library.priority(described(share * curves), [], ()) for share in (1, 0.5, 0.1))
    assert full > half > tiny == pytest.approx(0.2)
    assert library.priority(described(0.1 * curves), [], ("poor_fit",)) >= 0.8
    assert library.priority(described(0.1 * curves, error=5), [], ()) >= 0.8
    assert Library([own(ordnance=False)], GATES).priority(described(0.1 * curves), [], ()) == full


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is not a library"),
        (HEADER.replace("1", "2"), "library format 1 at most"),
        (HEADER + "items = []", "items: unknown key"),
        (HEADER + "item = 3", "must be at most"),
        (HEADER + own().toml().replace("time_constants_s = [", "time_constants_s = [1, "), "a value for each"),
        (HEADER + own().toml().replace("measured", "guessed"), "item.1.source"),
    ],
)
def test_a_bad_file_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=f"a.toml.*{cause}"):
        read_entries(Attachment("a.toml", text))
