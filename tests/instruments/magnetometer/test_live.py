"""Sensors on serial ports, with a receiver and no pulse."""

import subprocess

import numpy as np
import pytest

import rtdaq
from harness.block1 import EARTH, ORIGIN, Walk, as_played
from harness.magnetometer_runs import configured, live, on, places_of
from harness.scoring import all_items, items_at, score
from harness.simulated import PROMPT_RECEIVER
from hil_sim.scenario import build_scenario
from rtdaq.errors import InputError
from rtdaq.pipeline import Pipeline
from rtdaq.simulation.offline import SimulatedRun
from tests.instruments.magnetometer.walks import DIPOLES, Lines
from tests.running import RTDAQ

LINES = Lines.walked(4)
FIELDS = np.column_stack((LINES.field_nt(1.0), LINES.field_nt(0.3)))
PLAYED = as_played(Walk(LINES.seconds, LINES.places, FIELDS, None))
RECEIVER = [each for each in PLAYED if each[1] == "gps"]
PAIR = "magnetometer.height_m=1,0.3"


def sent(line, port="magnetometer", late_s=0.0):
    times_s = LINES.seconds + 5 + late_s
    return [(time_s, port, line.format(*fields).encode()) for time_s, fields in zip(times_s, FIELDS, strict=True)]


def simulated(scenario, duration_s, *settings):
    config = configured(*settings)
    plan = config.instruments["magnetometer"].acquisition()
    run, pipeline = (
        SimulatedRun([plan], build_scenario(scenario, ["magnetometer"]), duration_s),
        Pipeline(config, "run"),
    )
    return [*(message for event in run.events() for message in pipeline.process(event)), *pipeline.finish()], run


def test_one_sensor_needs_only_its_port_and_height():
    messages = live(sorted(RECEIVER + sent("${1:10.3f},1249\r\n")), "magnetometer.height_m=0.3", *EARTH)
    readings = on(messages, "mag.total")
    assert [reading["field"] for reading in readings] == FIELDS[:, 1:].round(3).tolist()
    assert places_of(readings) - ORIGIN == pytest.approx(LINES.places, abs=0.01)
    crossed = DIPOLES[DIPOLES[:, 0] < 1.5] + np.array([*ORIGIN, 0])
    assert score(messages, items_at(crossed)).worst_m < 0.02


def test_numeric_columns_are_read_as_the_config_names_them():
    lines = sent("#7; {1:.4f}e; 12; {0:.4f}\n") + sent("battery 12.1\n", late_s=0.01)
    settings = ("magnetometer.lines.columns=4,2", "magnetometer.lines.prefix=#", "magnetometer.lines.scale_nt=1.5")
    messages = live(sorted(RECEIVER + lines), PAIR, *settings)
    assert np.array([each["field"] for each in on(messages, "mag.total")]) == pytest.approx(1.5 * FIELDS, abs=1e-3)
    assert on(messages, "health")[-1]["instruments"]["magnetometer"]["garbled"] == {"port": 0}


def test_a_second_port_is_brought_to_the_times_of_the_first():
    lines = sent("${0:10.3f},1249\r\n") + sent("${1:10.3f},1249\r\n", "magnetometer.more_ports.1", 0.25)
    messages = live(sorted(RECEIVER + lines), PAIR, 'magnetometer.more_ports=[{port="b", latency_s=0.25}]')
    assert np.array([each["field"] for each in on(messages, "mag.total")]) == pytest.approx(FIELDS, abs=0.05)


@pytest.mark.parametrize(
    ("line", "cause"), [("", "sends nothing"), ("${0:10.3f},1249\r\n", "do not hold 2 sensors, such as '$ 522")]
)
def test_a_port_that_gives_no_readings_is_no_go_with_the_cause(line, cause):
    (reason,) = on(live(sorted(RECEIVER + sent(line)), PAIR), "health")[16]["reasons"]
    assert cause in reason


def test_a_sensor_in_its_dead_zone_gives_no_field_and_is_no_go():
    messages = live(sorted(RECEIVER + sent("${0:10.3f},1249,{1:10.3f},0031\r\n")), PAIR)
    assert {(each["field"][1], "weak_signal" in each["flags"]) for each in on(messages, "mag.total")} == {(None, True)}
    assert "sensor 2" in " ".join(on(messages, "health")[16]["reasons"])


@pytest.mark.parametrize(("speed_m_s", "verdict"), [(1.3, "GO"), (8, "NO-GO")])
def test_the_verdict_goes_by_what_the_time_costs_in_position(speed_m_s, verdict):
    route = {"speed_m_per_s": speed_m_s, "line_length_m": 500}
    health = on(simulated({"route": route, "magnetometer": {"rate_hz": 50}}, 20)[0], "health")[-1]
    assert [check["name"] for check in health["checks"] if check["state"] == "fail"] == ["clock"] * (verdict != "GO")
    assert health["verdict"] == verdict


def test_a_late_receiver_stays_within_the_stated_limit_until_the_lines_measure_its_lag():
    places = np.random.default_rng(0).uniform(0, (4, 15), (12, 2)).tolist()
    items = [{"kind": "ball", "x_m": x, "y_m": y, "depth_m": 0.3} for x, y in places]
    route = {"speed_m_per_s": 1.2, "line_length_m": 15}
    link = {"jitter_s": 0.2, "delayed": 0.1, "lost": 0.02}
    scenario = {"route": route, "targets": items, "receiver": {"latency_s": 0.6}, "magnetometer": {"link": link}}
    messages, run = simulated(scenario, 200)
    readings = on(messages, "mag.total")[30:-30]
    true_s = np.array([reading["sample"] for reading in readings]) / 1e4 - 0.005
    true = run.world.pose(true_s, run.world.scenario.rigs["magnetometer"]).position[:, :2]
    errors_m = np.linalg.norm(places_of(readings) - true, axis=1)
    stated_m = np.array([reading["position_uncertainty_m"] for reading in readings])
    assert (errors_m <= 2.45 * stated_m).mean() > 0.95
    assert np.median(errors_m[:300]) > 0.5
    assert np.median(errors_m[-100:]) < 0.1
    assert stated_m[-1] < stated_m[100] / 2


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("across_m=0,1,2 height_m=1,2", "height_m must have one entry for each of the 3 sensors"),
        ("lines.columns=1,2", "two sensors are in the same place"),
        (f"height_m={'1,' * 17}", "at most 16 values"),
        ("targets.sensors=2", "beyond the 1"),
        ('more_ports=[{port="b"}]', "leave no sensor"),
    ],
)
def test_an_impossible_arrangement_is_refused(setting, cause):
    with pytest.raises(InputError, match=cause):
        configured(*(f"magnetometer.{each}" for each in setting.split()))


def test_the_daemon_reads_the_simulators_ports_and_says_go(endpoint, tmp_path):
    stream = endpoint()
    command = [
        "run",
        "--sim",
        "--profile=magnetometer",
        "--pub",
        stream,
        "--control",
        endpoint("c"),
        "--record",
        tmp_path,
    ]
    with subprocess.Popen([*RTDAQ, *command], stdout=subprocess.DEVNULL) as daemon:
        try:
            with rtdaq.subscribe(stream, "health", "mag.total", timeout_s=60) as messages:
                assert next(each for each in messages if each.get("verdict") == "GO")
                reading = next(each for each in messages if each.get("easting"))
        finally:
            daemon.terminate()
    assert daemon.returncode == 0
    assert reading["field"] == [pytest.approx(48_000, abs=2000)]
    assert reading["seq"] in [each["seq"] for each in rtdaq.open_recording(tmp_path, "mag.total")]


def test_lines_that_an_unknown_delay_staggers_still_give_one_target():
    route = {"still_s": 1, "speed_m_per_s": 1.5, "line_length_m": 5, "lines": 3, "turn_radius_m": 0.25}
    rod = {"kind": "rod", "diameter_m": 0.081, "length_m": 0.3, "x_m": 0.5, "y_m": 2.5, "depth_m": 0.3}
    messages, run = simulated({"route": route, "targets": [rod], "receiver": {"rate_hz": 10}}, 12.5, PROMPT_RECEIVER)
    result = score(messages, all_items(run.world))
    assert len(result.targets) == 1
    assert result.worst_m < 0.15
