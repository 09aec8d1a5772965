"""Simulated receivers through the whole pipeline, with the default settings."""

import re

import pytest
from msgspec import structs

from harness import receivers
from rtdaq.config import load_config
from rtdaq.events import Tick
from rtdaq.timing.latency import SYNCHRONISED
from tests.qc.surveys import on, process, simulated
from tests.qc.test_verdict import REMEDY


def health(*settings, seconds=7, **scenario):
    config = load_config(None, ["tmgs"], settings)
    events = simulated(config, seconds, targets=[], **scenario)
    events = [structs.replace(each, status={SYNCHRONISED: True}) if isinstance(each, Tick) else each for each in events]
    return on(process(config, events), "health")[-1]


def test_a_part_of_the_sweep_keeps_within_every_limit():
    trials = [receivers.trial(receivers.case(seed), 15) for seed in (1, 2, 3, 4, 5, 6, 7, 10, 18, 30, 42, 53)]
    assert [text for text, held in receivers.outcomes(trials) if not held] == []


@pytest.mark.parametrize(
    ("settings", "receiver", "words", "alarms"),
    [
        ([], {"noise_m": 0.6}, "solution is poor", []),
        ([], {"decimals": 3}, "too few digits", []),
        ([], {"correction_age_s": 25}, "25 s old", ["corrections"]),
        ([], {"correction_age_s": 200}, "200 s old", ["corrections"]),
        ([], {"latency_s": 0.99}, "`gps.latency_s`", []),
        ([], {"latency_s": 1.15, "rate_hz": 5}, "1 s wrong", ["second_wrong"]),
        ([], {"heading_offset_deg": -90}, "`pose.heading_offset_deg` to -90", ["heading_mounting"]),
        ([], {"quality": "none"}, "antenna", ["no_fix"]),
        ([], {"quality": "silent"}, "gps.port", ["silent"]),
        (["pose.epsg=26911"], {}, "`gps.datum_epsg` to the base's datum (4269", []),
    ],
)
def test_each_fault_of_a_receiver_is_no_go_and_says_what_to_do(settings, receiver, words, alarms):
    last = health(*settings, receiver=receiver, route={"still_s": 2, "speed_m_per_s": 1.0})
    assert (last["verdict"], words in last["reasons"][0]) == ("NO-GO", True), last["reasons"]
    assert [bool(REMEDY.search(reason)) for reason in last["reasons"]] == [True], last["reasons"]
    assert [each["code"] for each in last["alarms"] if each["level"] == "alarm"] == alarms


def test_the_latency_of_released_configs_is_answered_with_the_value_to_give_it():
    (reason,) = health("gps.latency_s=[0,1.07]")["reasons"]
    assert health("gps.latency_s=" + re.search(r"`gps.latency_s` to (\[.*\])", reason)[1])["verdict"] == "GO"
    assert health()["verdict"] == "GO"


def test_a_grid_in_feet_on_the_receivers_datum_is_go():
    assert health("pose.epsg=2224", "gps.datum_epsg=4269")["verdict"] == "GO"


def test_an_array_whose_only_input_is_unwired_is_go():
    config = load_config(None, ["mtads"], ['mtads.daq.inputs.pps=""'])
    last = on(process(config, simulated(config, 10, targets=[], pps={"amplitude_v": 0})), "health")[-1]
    assert (last["verdict"], last["clocks"]["mtads"]["state"]) == ("GO", "serial_only")


def test_a_targets_uncertainty_holds_all_of_an_error_that_its_readings_share():
    config = load_config(None, ["alltem"], ["pose.epsg=26911"])
    messages = process(config, simulated(config, 7, route={"still_s": 2, "speed_m_per_s": 1.2}))
    (datum,) = on(messages, "event", "datum")
    assert on(messages, "target")[-1]["position_uncertainty_m"] >= 0.999 * datum["accuracy_m"] > 1
