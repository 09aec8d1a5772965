"""One receiver with three gates, in units of the threshold; then each instrument on the simulator."""

import math

import numpy as np
import pytest

from harness.scoring import all_items, score
from harness.simulated import process
from hil_sim.scenario import build_scenario
from rtdaq.config import load_config
from rtdaq.events import Command
from rtdaq.instruments.background_check import BackgroundCheck, Sounding
from rtdaq.readings import READINGS, UNSOUND
from rtdaq.simulation.offline import HOST_START_NS, SimulatedRun
from tests.pipeline.test_pipeline import bits_by_topic, cut_up

SOIL, STEEL, CART = np.array([[1, 0.6, 0.2], [1, 0.55, 0.17], [1, 0.1, 0.0]])[..., None]


def item(y_m, peak, range_m=1.0):
    return lambda y: STEEL * peak / (1 + ((y - y_m) / range_m) ** 2) ** 3


class Cart:
    """It reads every 0.1 m, or ten times a second while it stands."""

    def __init__(self, *ground, placed=True):
        self.ground, self.placed, self.y, self.sample, self.events = list(ground), placed, 0.0, 0, []
        self.background, self.random = np.zeros((3, 1)), np.random.default_rng(0)
        self.check = BackgroundCheck("em", (1, 3, 1), SOIL[:, 0], self.mend, ("mV", 1.0), subtracts=True)

    def mend(self, quiet):
        self.background = np.mean(quiet[0], axis=0)

    def read(self, step_m, taking=False):
        self.y, self.sample = self.y + step_m, self.sample + 1
        whole = sum(part(self.y) for part in self.ground) + self.random.normal(0, 0.05, (3, 1))
        position, metal = np.array([0, self.y if self.placed else math.nan, 0]), (whole[0, 0], self.background[0, 0])
        sounding = Sounding(whole, self.sample, self.sample / 10, position, 0, whole, self.background, taking, metal)
        self.events += [result.fields for result in self.check.add(sounding, 1.0)]
        return whole

    def take(self, step_m=0.0):
        self.background = np.mean([self.read(step_m, taking=True) for _ in range(10)], axis=0)
        self.read(step_m)
        return self

    def drive(self, to_m):
        while self.y < to_m - 0.05:
            self.read(0.101)
        return self

    @property
    def complaints(self):
        return [each.get("state", each["kind"]) for each in self.events if each["level"] != "info"]


@pytest.mark.parametrize("step_m", [0.0, 0.101], ids=["standing", "moving"])
@pytest.mark.parametrize("peak", [4, 60, 20_000])
def test_metal_in_the_background_is_told_and_then_mended(peak, step_m):
    cart = Cart(item(0.3, peak), item(4, 300), lambda _: 25 * CART).take(step_m)
    error = cart.background[0, 0] - 25
    cart.drive(14)
    assert (cart.complaints[-1], cart.check.bad, cart.check.checked) == ("biased", False, True)
    assert cart.background == pytest.approx(25 * CART, abs=0.4)
    (biased,) = (each for each in cart.events if each.get("state") == "biased")
    assert (biased["from_sample"], biased["error"]) == (11, pytest.approx(error, abs=0.6))


def test_the_alarm_stands_while_no_ground_is_quiet():
    cart = Cart(*(item(2.5 * n, 2000 if n else 9000) for n in range(9))).take().drive(20)
    assert (cart.complaints, cart.check.flags) == (["alarm"], ("bad_background",))
    assert UNSOUND.issuperset(cart.check.flags)


def test_an_item_too_weak_to_blame_is_mended_all_the_same():
    cart = Cart(item(0, 0.9)).take().drive(5)
    assert (cart.complaints, abs(cart.background[0, 0]) < 0.25) == ([], True)


def test_a_command_over_metal_raises_the_alarm_before_the_cart_moves_on():
    cart = Cart(item(8, 40)).take().drive(8)
    assert cart.check.checked
    assert cart.take().complaints == ["alarm"]
    assert not cart.drive(12).take().check.bad
    assert cart.complaints == ["alarm", "biased"]


def test_metal_that_is_put_on_the_cart_belongs_in_the_background():
    cart = Cart(lambda _: CART).take().drive(6)
    cart.ground.append(lambda _: 500 * STEEL)
    assert cart.take().drive(12).complaints == []
    assert cart.check.checked


def test_a_pipe_along_the_line_does_not_replace_a_good_background():
    cart = Cart(lambda y: 300 * STEEL * (y > 1)).take().drive(9)
    assert (cart.complaints, abs(cart.background[0, 0]) < 0.1) == ([], True)


def test_a_cart_with_no_position_is_told_too():
    cart = Cart(item(0, 500), placed=False).take().drive(6)
    assert (cart.complaints, cart.take().check.bad) == (["alarm"], False)


@pytest.mark.parametrize("size", [6, 18])
def test_patchy_soil_is_never_blamed(size):
    for seed in range(25):
        random = np.random.default_rng(seed)
        waves, phases = 2 * np.pi / np.geomspace(1, 30, 8), random.uniform(0, 7, 8)

        def soil(y, waves=waves, phases=phases):
            return size * SOIL * np.exp(0.35 * np.sin(waves * y + phases).sum() / 2)

        cart = Cart(soil, item(random.uniform(5, 9), 300)).take().drive(20).take().drive(30)
        assert (seed, cart.complaints, cart.check.checked) == (seed, [], True)


def shell(x_m, y_m, diameter_m=0.105):
    return {"kind": "rod", "x_m": x_m, "y_m": y_m, "depth_m": 0.25, "diameter_m": diameter_m, "azimuth_deg": 70}


def survey(name, tables, duration_s, command_s=math.inf, settings=()):
    config = load_config(profiles=[name], overrides=["gps.latency_s=[0,0.5]", *settings])
    route = {"speed_m_per_s": 1.0, "line_length_m": 20, "still_s": 2} | tables.get("route", {})
    scenario = build_scenario(tables | {"route": route}, [name])
    run = SimulatedRun([config.instruments[name].acquisition()], scenario, duration_s)

    def events(command_s=command_s):
        for event in run.events():
            if event.host_ns > HOST_START_NS + 1e9 * command_s:
                command_s = math.inf
                yield Command(event.host_ns, "background")
            yield event

    return list(process(config, events())), all_items(run.world)


@pytest.mark.parametrize(
    ("name", "tables", "command_s"),
    [
        ("alltem", {"targets": [shell(0, 0.2, 0.2), shell(0.2, 10, 0.05)]}, math.inf),  # It clips the background.
        ("alltem", {"targets": [shell(0.2, 4.5, 0.04), shell(0.2, 7.5)]}, 9.2),
        ("emtg", {"targets": [shell(0.1, 0.9), shell(0.1, 10, 0.05)], "route": {"still_s": 0}}, math.inf),
        ("tmgs", {"targets": [shell(0.2, -0.5), shell(0.2, 9)], "tmgs": {"heads": "report"}}, math.inf),
    ],
)
def test_each_instrument_says_no_go_until_it_has_mended_its_background(name, tables, command_s):
    messages, truth = survey(name, tables, 14 if name == "emtg" else 17, command_s)
    told = [each["kind"] for each in messages if each.get("code") == "bad_background"]
    assert told == ["alarm", "cleared"]
    reasons = [" ".join(each["reasons"]) for each in messages if each["topic"] == "health"]
    assert any("near metal" in each for each in reasons)
    assert "near metal" not in reasons[-1]
    assert not any("bad background" in each for each in reasons), "Nothing repeats the alarm once it has ended"
    readings = [each for each in messages if each["topic"] in READINGS]
    assert any("bad_background" in each["flags"] for each in readings)
    assert UNSOUND.isdisjoint(readings[-1]["flags"])
    threshold = {"alltem": 0.5, "emtg": 0.5, "tmgs": 20}[name]
    assert max(READINGS[each["topic"]].signal(each) for each in readings[-3:]) < threshold
    result = score(messages, truth)
    assert (len(result.found), result.false, result.doubles) == (2, [], [])
    assert result.worst_m < 0.06


def test_mending_gives_the_same_bits_however_the_blocks_are_cut():
    config = load_config(profiles=["alltem"], overrides=["gps.latency_s=[0,0.5]"])
    tables = {"targets": [shell(0, -0.5)], "route": {"speed_m_per_s": 1.2, "still_s": 1.5}}
    events = list(
        SimulatedRun([config.instruments["alltem"].acquisition()], build_scenario(tables, ["alltem"]), 7).events()
    )
    whole, pieces = (list(process(config, each)) for each in (events, cut_up(events, 2)))
    assert "biased" in [message.get("state") for message in whole]
    assert bits_by_topic(whole) == bits_by_topic(pieces)
