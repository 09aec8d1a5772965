import numpy as np
import pytest

from hil_sim.scenario import build_scenario
from hil_sim.world import World
from rtdaq import offline
from rtdaq.events import Command
from rtdaq.pipeline import Pipeline
from rtdaq.publish import wire
from rtdaq.record.reader import Recording
from rtdaq.record.recorder import Recorder
from rtdaq.record.settings import RecordSettings
from rtdaq.tracking.survey.line_finder import find_lines
from tests.qc.surveys import command, configured, on, process, simulated, with_commands
from tests.running import json_lines


def driven(duration_s, noise_m, **route):
    times_s = np.arange(0, duration_s, 0.1)
    places = World(build_scenario({"route": route, "targets": []}, ["tmgs"])).pose(times_s)[0][:, :2]
    return np.column_stack([times_s, places + np.random.default_rng(1).normal(0, noise_m, places.shape)]).tolist()


@pytest.mark.parametrize(
    ("speed", "length", "spacing", "radius", "azimuth", "slack_m"),
    [
        (0.45, 14, 0.5, 1, 0, 1.5),
        (1.5, 40, 2, 4, 117, 4),
        (1, 30, 0, 0.3, 250, 1.5),
        (0.5, 20, 1, 2, 10, 2),
        (20, 600, 7, 100, 45, 90),
    ],
    ids=["cart", "tractor", "to and fro", "wide turns", "helicopter"],
)
def test_lines_are_found_and_turns_are_not(speed, length, spacing, radius, azimuth, slack_m):
    route = {"speed_m_per_s": speed, "line_length_m": length, "line_spacing_m": spacing, "turn_radius_m": radius}
    lines = find_lines(driven(5 * (length + 8 * radius) / speed, 0.02, **route, azimuth_deg=azimuth, lines=4), 3.0)
    assert [line.length_m for line in lines] == pytest.approx([length] * 4, abs=slack_m)
    turned = [(line.azimuth_deg - azimuth + 90) % 360 - 90 for line in lines]
    assert turned == pytest.approx([0, 180, 0, 180], abs=2)


@pytest.mark.parametrize(
    ("speed", "length", "spacing", "radius"),
    [(1.5, 6, 0.5, 1), (1.5, 6, 1.4, 1), (2, 6, 1, 0.5), (1.5, 4.5, 1, 0.5), (1.5, 20, 0.9, 4)],
)
def test_short_fast_lines_are_found_and_none_hooks_into_its_turn(speed, length, spacing, radius):
    route = {"speed_m_per_s": speed, "line_length_m": length, "line_spacing_m": spacing, "turn_radius_m": radius}
    track = driven(5 * (length + 8 * radius) / speed, 0.005, **route, lines=4)
    lines = find_lines(track, 3.0)
    assert [line.length_m for line in lines] == pytest.approx([length] * 4, abs=1 + radius / 4)
    aside_m = [
        end.easting - track[0][1] - spacing * at for at, line in enumerate(lines) for end in (line.first, line.last)
    ]
    assert max(map(abs, aside_m)) < 0.1


def test_a_line_goes_on_after_a_step_to_one_side():
    along = np.arange(0, 30, 0.1)
    (line,) = find_lines(zip(2 * along, np.clip(along - 15, 0, 1) / 2, along, strict=True), 3.0)
    assert line.length_m == pytest.approx(30, abs=0.5)


def test_a_cart_that_stands_has_no_line_however_poor_its_fix():
    assert find_lines(driven(600, 0.5, speed_m_per_s=0), 3.0) == []


def test_a_line_survives_a_wobble_a_halt_and_an_outage():
    along = np.concatenate([np.linspace(0, 10, 200), np.full(300, 10), np.linspace(14, 30, 320)])
    (line,) = find_lines(zip(np.arange(len(along)) / 10, 0.08 * np.sin(2 * along), along, strict=True), 3.0)
    assert line.length_m == pytest.approx(30, abs=1)


@pytest.fixture(scope="module")
def survey():
    config = configured("tmgs")
    route = {"still_s": 0, "speed_m_per_s": 1, "line_length_m": 8, "turn_radius_m": 0.5, "line_spacing_m": 1}
    return config, simulated(config, 17, route=route, targets=[], grid={"columns": 0})


def test_readings_carry_the_line_found_and_events_give_its_true_ends(survey):
    messages = process(*survey)
    lines = [reading["line"] for reading in on(messages, "mag.tensor")]
    assert [line for line, before in zip(lines, [0, *lines], strict=False) if line != before] == [None, 1, None, 2]
    start, end = on(messages, "event", "line")[2:]
    assert (start["state"], end["state"], end["line"], end["marked"]) == ("start", "end", 2, False)
    assert end["first_sample"] == start["first_sample"] < start["sample"] - 2500


def test_marks_take_effect_at_their_samples_and_replay_repeats_them(survey, tmp_path):
    config, events = survey
    commands = [command(2, "line.start", name="<b>A</b>"), command(4, "line.start"), command(4.5, "note", text="rut")]
    events = with_commands(events[: len(events) // 3], *commands, command(5, "line.end"))
    recording = Recording(offline.record_events(config, events, tmp_path), pytest.fail)
    messages = list(offline.replay(recording))
    assert list(map(wire.pack, on(messages, "event"))) == list(
        map(wire.pack, on(process(config, events, recording.header.run), "event"))
    )
    said = ["Line 1 (<b>A</b>) started", "Line 1 (<b>A</b>) ended; Line 2 started", "Note: rut", "Line 2 ended"]
    assert [event["text"] for event in on(messages, "event", "command")] == said
    ends = [event for event in on(messages, "event", "line") if event["state"] == "end"]
    assert [event["first_sample"] for event in ends] == pytest.approx([2000, 4000], abs=150)
    for reading in on(messages, "mag.tensor"):
        inside = [end["line"] for end in ends if end["first_sample"] <= reading["sample"] <= end["last_sample"]]
        assert [reading["line"]] == (inside or [None])


def test_commands_given_while_recording_is_stopped_are_kept_and_repeated(survey, tmp_path):
    config, events = survey
    paused = command(2.5, "line.start", name="A"), command(3, "note", text="rut"), command(3.5, "test")
    commands = command(2, "record.stop"), *paused, command(4, "record.start"), command(5, "line.end")
    header = offline.new_header(config)
    recorder, pipeline = Recorder(RecordSettings(directory=str(tmp_path)), header, print), Pipeline(config, header.run)
    live = []
    for event in with_commands(events[: len(events) // 3], *commands):
        name = event.name if isinstance(event, Command) else ""
        if name == "record.start":
            recorder.set_enabled(True)
        recorder.event(event)
        for message in pipeline.process(event):
            live.append(message)
            recorder.message(message)
        if name == "record.stop":
            recorder.set_enabled(False)
    recorder.close()
    recording = Recording(tmp_path, pytest.fail)
    recorded, replayed = list(recording.messages()), list(offline.replay(recording))
    said = [[(e["text"], e["sample"]) for e in on(each, "event", "command")] for each in (live, recorded, replayed)]
    assert (len(said[0]), said[1], said[2]) == (6, said[0], said[0])
    assert on(replayed, "event", "line")[0]["first_sample"] == on(live, "event", "line")[0]["first_sample"]
    assert (len(on(replayed, "event", "untested")), on(replayed, "health")[-1]["test"]) == (1, None)


def test_a_real_driven_square_has_four_sides(shared_data):
    fixes = json_lines("gps", shared_data / "nmea/gga10_avr10_bx982_square.txt")
    lines = find_lines([(fix["time_of_day"], fix["easting"], fix["northing"]) for fix in fixes], 3.0)
    turns = np.diff([line.azimuth_deg for line in lines]) % 180
    assert turns == pytest.approx([90] * 3, abs=10)
