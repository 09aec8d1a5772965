"""The binding, on one decay: amplitude · exp(−rate · t)."""

import numpy as np
import pytest

from rtdaq.tracking._solver import minimise

TIMES = np.linspace(0, 3, 30)


def basis(rate):
    return np.exp(-rate[0] * TIMES)[None]


def slopes(both):
    return -both[1] * TIMES * basis(both)


def solve(basis=basis, slopes=slopes, start=(0.3,), limits=((0.0,), (9.0,)), linear=1):
    return minimise(basis, slopes, 5 * np.exp(-2 * TIMES), np.array(start), np.array(limits), linear, 1e-12, 50)


def test_it_finds_the_minimum_and_last_asks_for_the_slopes_there():
    asked = []
    solution, cost = solve(slopes=lambda both: asked.append(both) or slopes(both))
    assert (*solution, cost) == pytest.approx((2, 5, 0), abs=1e-5)
    np.testing.assert_array_equal(asked[-1], solution)


def test_it_stops_at_a_limit_and_says_what_that_costs():
    (rate, amplitude), cost = solve(limits=((0.0,), (1.0,)))
    assert rate == 1
    assert cost == pytest.approx(np.square(5 * np.exp(-2 * TIMES) - amplitude * np.exp(-TIMES)).sum())


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("at_call", [1, 2])
@pytest.mark.parametrize("function", [basis, slopes])
def test_an_exception_in_a_callback_comes_out_and_ends_the_calls(function, at_call, error):
    calls = []

    def failing(parameters):
        calls.append(parameters)
        if len(calls) == at_call:
            raise error("from the model")
        return function(parameters)

    with pytest.raises(error, match="from the model"):
        solve(**{function.__name__: failing})
    assert len(calls) == at_call


@pytest.mark.parametrize("name", ["basis", "slopes"])
@pytest.mark.parametrize("shape", [(1, 29), (1, 31), (2, 30), (0, 30), (30,)])
def test_a_callback_that_gives_the_wrong_shape_is_refused(name, shape):
    with pytest.raises(ValueError, match=r"a row for each parameter|dimensions"):
        solve(**{name: lambda _: np.ones(shape)})


@pytest.mark.parametrize(
    "wrong", [{"linear": 0}, {"linear": 64}, {"limits": ((0.0,),)}, {"start": (0.3, 0.3)}, {"start": ()}], ids=str
)
def test_parameters_and_limits_that_disagree_are_refused(wrong):
    with pytest.raises(ValueError, match="needs its limits"):
        solve(**wrong)
