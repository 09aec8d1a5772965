import numpy as np
import pytest

from rtdaq.instruments.emtg.array import Array
from rtdaq.tracking.fits import fit_dipole
from rtdaq.tracking.inversion.closed_form import frahm_wynn
from rtdaq.tracking.models.fields import dipole_field, dipole_gradient
from rtdaq.tracking.observations import Observations
from tests.hil_sim.laws import square_field
from tests.instruments.emtg.signals import loop_fields_nt, profile

ARRAY = Array(profile().coils)
MOMENT = np.array([0.3, -0.5, 0.8])
ALIVE = np.zeros(15, bool)


@pytest.mark.parametrize("position", [(0, 0, -0.4), (0.3, -0.2, -0.25), (-0.7, 0.5, -0.7)])
def test_the_coils_agree_with_magpylib(position):
    position = np.array(position, float)
    expected = loop_fields_nt(position, MOMENT)
    assert ARRAY.coupling(position) @ MOMENT == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())
    assert ARRAY.primary(position) == pytest.approx(16 * square_field((0, 0, 0), "z", 1, position), rel=1e-6, abs=1e-9)


def test_far_from_a_source_the_differences_are_its_gradient():
    position = np.array([1.0, -2.0, -4.0])
    tensor, expected = (
        ARRAY.tensor(loop_fields_nt(position, MOMENT), ALIVE),
        dipole_gradient(np.zeros(3), position, MOMENT),
    )
    assert tensor.gradient == pytest.approx(expected, abs=3e-3 * np.abs(expected).max())
    assert tensor.magnitude == pytest.approx(np.linalg.norm(expected), rel=3e-3)


def test_a_uniform_field_has_no_gradient():
    assert ARRAY.tensor(np.tile([3.0, -4.0, 5.0], 5), ALIVE).magnitude == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("receiver", [1, 5, 12])
def test_a_dead_receiver_is_filled_in_from_those_in_line_with_it(receiver):
    fields, dead = loop_fields_nt((1.0, -2.0, -4.0), MOMENT), np.arange(15) == receiver
    whole, mended = ARRAY.tensor(fields, ALIVE), ARRAY.tensor(np.where(dead, 1e6, fields), dead)
    assert mended.gradient == pytest.approx(whole.gradient, abs=0.05 * whole.magnitude)
    assert mended.field == pytest.approx(whole.field, rel=0.01)


def test_two_dead_receivers_in_line_leave_no_tensor():
    assert ARRAY.tensor(np.ones(15), np.isin(np.arange(15), (3, 9))) is None


@pytest.mark.parametrize(("baseline_m", "error_m"), [(0.5, 0.164), (0.2, 0.065)])
def test_at_twice_the_baseline_the_closed_form_errs_by_a_sixth_of_the_range_and_a_fit_does_not(baseline_m, error_m):
    array, position = Array(profile(coils={"baseline_m": baseline_m}).coils), np.array([0, 0, -2 * baseline_m])
    fields = dipole_field(array.centres_m, position, MOMENT)
    tensor = array.tensor(fields.ravel(), ALIVE)
    closed = frahm_wynn(tensor.field, tensor.gradient).positions[0]
    assert np.linalg.norm(closed - position) == pytest.approx(error_m, abs=0.002)
    fit = fit_dipole(Observations.of_vectors(array.centres_m, fields), start=closed)
    assert fit.position == pytest.approx(position, abs=1e-6)
