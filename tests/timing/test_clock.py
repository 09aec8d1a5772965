import datetime
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from harness import clock_trials
from harness.clock_scenarios import DEVICE, START, Scenario, clock_text, gga, parked, rmc, sentence, split
from rtdaq.events import Armed, Block, Gap, SerialBytes, StatedTime
from rtdaq.timing.navigator import Navigator
from rtdaq.timing.settings import GpsSettings, PoseSettings, PpsSettings
from tests.timing.runs import errors_s, navigate

YEAR_S = 365.25 * 86400
ROLLOVER = datetime.timedelta(weeks=1024)


def seconds(count):
    return datetime.timedelta(seconds=count)


def assert_exact(world, readings, limit_s=5e-6):
    assert np.abs(errors_s(world, readings)).max() < limit_s
    assert all(set(reading.flags) <= {"no_heading", "no_position"} for reading in readings)


def assert_honest(world, run):
    timed = [reading for reading in run.readings if run.navigator.clock_status(DEVICE, reading.sample)["uncertainty_s"]]
    stated_s = [run.navigator.clock_status(DEVICE, reading.sample)["uncertainty_s"] for reading in timed]
    assert (np.abs(errors_s(world, timed)) <= 3 * np.array(stated_s)).mean() >= 0.98


def test_seeded_scenarios_keep_within_every_limit():
    gps = GpsSettings(latency_s=clock_trials.LATENCY_S)
    figures = clock_trials.figures([clock_trials.run(seed, gps) for seed in range(12)])
    assert [figure for figure in figures if figure[1] > figure[2]] == []


def test_states_follow_the_pulses_and_are_reported_each_second():
    world = Scenario(duration_s=30, pulses_until_s=10, pulses_again_s=22)
    run = navigate(world.events())
    assert run.states() == ["no_time", "serial_only", "locked", "holdover", "locked"]
    assert {result.sample for result in run.topic("clock")} >= set(range(0, 30001, 1000))
    assert run.topic("clock")[-1].fields["ppm"] == pytest.approx(40, abs=1)
    assert all("holdover" in reading.flags for reading in run.between(15000, 21000))
    assert len(run.events("pps_missing")) == len(run.events("cleared")) == 1
    assert_exact(world, run.between(24000, 30000))


def test_readings_before_lock_have_a_flagged_time_and_place_and_the_step_is_announced():
    world = Scenario(epoch_s=0.05)
    run = navigate(world.events())
    early = run.between(0, 2000)
    assert all("serial_only" in reading.flags and np.isfinite(reading.position).all() for reading in early[1:])
    assert errors_s(world, early) == pytest.approx(-0.2, abs=0.06)
    assert run.events("clock_step")[-1]["step_s"] == pytest.approx(0.2, abs=0.05)
    assert run.never_runs_backwards()
    assert_honest(world, run)


@pytest.mark.parametrize(("rate_hz", "limit_s"), [(100, 10e-6), (1000, 5e-6), (9876.5, 2e-6), (100_000, 1e-6)])
def test_the_converter_delay_is_taken_out_at_any_rate(rate_hz, limit_s):
    world = Scenario(duration_s=7, rate_hz=rate_hz, delay_s=39.6 / rate_hz)
    run = navigate(world.events(), every=round(rate_hz / 10))
    assert_exact(world, run.between(5 * rate_hz, 7 * rate_hz), limit_s)


@pytest.mark.parametrize("ppm", [-100, 100])
def test_the_crystals_error_does_not_bias_the_timing_of_the_decay(ppm):
    world = Scenario(duration_s=8, rate_hz=20_000, ppm=ppm)
    assert_exact(world, navigate(world.events(), every=2000).between(100_000, 160_000), 0.6e-6)


@pytest.mark.parametrize(("step", "ppm", "limit_s"), [(1.0, 2.0, 1e-3), (1.0, 80.0, 1e-3), (1e-5, 40.0, 1e-6)])
def test_a_counter_serves_in_place_of_the_analog_input(step, ppm, limit_s):
    world = Scenario(duration_s=60, counter_step=step, ppm=ppm, pulses_until_s=40, extra_pulses_s=(20.4,))
    run = navigate(world.events(), pps=PpsSettings(counter="Dev1/ctr0", uncertainty_s=0))
    assert_exact(world, run.between(15000, 40000), limit_s)
    assert len(run.events("pulse_rejected")) == 1
    assert_honest(world, run)


def test_each_false_pulse_is_rejected_with_its_reason():
    world = Scenario(extra_pulses_s=(1.5, 7.3, 9.04))
    run = navigate(world.events())
    reasons = [event["reason"] for event in run.events("pulse_rejected")]
    assert len(reasons) == run.navigator.health()["clocks"][DEVICE]["pulses_rejected"] == 3
    assert "whole number of seconds" in reasons[0]
    assert float(reasons[1].split()[2]) == pytest.approx(300_000, abs=1000)
    assert "V rms" in reasons[2]
    assert_exact(world, run.between(4000, 12000))


def test_a_false_pulse_just_ahead_of_a_true_one_does_no_harm():
    world = Scenario(extra_pulses_s=(5.998, 7.7, 9.55))
    assert_exact(world, navigate(world.events()).between(4000, 12000))


def test_a_wrong_amplitude_is_noticed_and_owned_up_to():
    world = Scenario(duration_s=60, amplitude_v=5.2)
    run = navigate(world.events())
    assert "calibrate pps" in run.events("pps_calibration")[0]["text"]
    assert np.abs(errors_s(world, run.between(40000, 60000))).max() < 100e-6  # It would be 1,960 µs.
    assert_honest(world, run)


def test_a_pulse_of_another_height_is_refused_and_the_sentences_keep_time():
    run = navigate(Scenario(amplitude_v=3.3).events())
    assert run.states() == ["no_time", "serial_only"]
    assert "not from 5 V" in run.events("pulse_rejected")[0]["reason"]
    assert run.events("pps_missing")


def test_a_restless_crystal_widens_the_stated_uncertainty():
    world = Scenario(duration_s=100, walk_ppm=0.7, pulses_until_s=70)
    run = navigate(world.events())
    assert not run.events("pulse_rejected")
    assert run.topic("clock")[-1].fields["uncertainty_s"] > 25e-6
    assert_honest(world, run)


def test_a_jittery_pulse_widens_the_stated_uncertainty():
    world = Scenario(duration_s=100)
    world.pulses_s += 3e-6 * np.random.default_rng(1).standard_normal(100)
    run = navigate(world.events())
    assert run.states()[-1] == "locked"
    assert_honest(world, run)


def test_pulses_that_move_are_followed_with_an_announced_step():
    world = Scenario(duration_s=20)
    world.pulses_s[9:] += 0.01
    run = navigate(world.events(), every=5)
    assert run.events("clock_step")[-1]["step_s"] == pytest.approx(-0.01, abs=1e-5)
    assert errors_s(world, run.between(14000, 20000)) == pytest.approx(-0.01, abs=1e-5)
    assert run.never_runs_backwards()


@pytest.mark.parametrize("late_s", [0.02, 1.02])
def test_a_delay_that_fits_two_seconds_is_flagged_until_the_settings_decide(late_s):
    world = Scenario(latency_s=(late_s, late_s + 0.005))
    run = navigate(world.events(), gps=GpsSettings(latency_s=(0, 1.07)))
    assert all("second_ambiguous" in reading.flags for reading in run.between(4000, 12000))
    assert "gps.latency_s" in run.events("second_ambiguous")[0]["text"]
    assert_honest(world, run)
    told = navigate(world.events(), gps=GpsSettings(latency_s=(0, 0.5) if late_s < 1 else (0.6, 1.2)))
    assert_exact(world, told.between(4000, 12000))


@pytest.mark.parametrize("late_s", [0.0, 0.02, 0.5, 0.95])
def test_the_defaults_suit_any_receiver_that_answers_within_the_second(late_s):
    world = Scenario(latency_s=(late_s, late_s + 0.01))
    run = navigate(replace(world, synchronised=True).events())
    assert_exact(world, run.between(4000, 12000))
    assert not run.events("alarm")


@pytest.mark.parametrize(("pulses_until_s", "code"), [(99, "second_wrong"), (0, "latency_wrong")])
def test_a_synchronised_host_shows_up_a_receiver_that_is_over_a_second_late(pulses_until_s, code):
    world = Scenario(epoch_s=0.2, latency_s=(1.3, 1.31), pulses_until_s=pulses_until_s)
    assert not navigate(world.events()).events(code)
    run = navigate(replace(world, synchronised=True).events())
    (raised,) = run.events(code)
    assert raised["level"] == "alarm"
    assert all({"serial_only", "second_ambiguous", "no_time"} & set(reading.flags) for reading in run.readings)
    told = GpsSettings(latency_s=tuple(json.loads(re.search(r"`gps.latency_s` to (\[.*\])", raised["text"])[1])))
    mended = navigate(replace(world, synchronised=True).events(), gps=told)
    assert not mended.events(code)
    assert np.abs(errors_s(world, mended.between(10000, 12000))).max() < 0.01


def test_a_host_that_parts_from_the_pulse_for_a_moment_raises_no_alarm():
    world = Scenario(epoch_s=0.2, synchronised=True, wall_error_s=lambda time_s: float(time_s == 7))
    assert not navigate(world.events()).events("alarm")


@pytest.mark.parametrize("wall_error_s", [-0.6, 0.45, 37.0, -YEAR_S])
@pytest.mark.parametrize("pulses_until_s", [0, 99])
def test_a_host_that_is_synchronised_to_another_time_moves_nothing(wall_error_s, pulses_until_s):
    world = Scenario(latency_s=(0.1, 0.1), pulses_until_s=pulses_until_s, wall_error_s=lambda _: wall_error_s)
    run = navigate(replace(world, synchronised=True).events())
    assert np.abs(errors_s(world, run.between(10000, 12000))).max() < 0.002
    assert all(event["level"] == "warning" for event in run.events("alarm"))


def unwired(**settings):
    """No input carries the pulse."""
    return Scenario(counter_step=1.0, pulses_until_s=0, **settings)


@pytest.mark.parametrize("epoch_s", [1.0, 0.05])
def test_with_no_pulse_time_runs_smoothly_within_milliseconds(epoch_s):
    world = unwired(duration_s=60, epoch_s=epoch_s, latency_s=(0.1, 0.11), ppm=-100)
    run = navigate(world.events(), every=20)
    errors = errors_s(world, run.between(3000, 60000))
    assert np.abs(errors).max() < 0.005
    assert np.abs(np.diff(errors)).max() < 1e-4
    assert not run.events("clock_step") + run.events("alarm")


@pytest.mark.parametrize(("late_s", "stated"), [(0.0, (0, 0.98)), (0.95, (0, 0.98)), (0.42, (0.4, 0.44))])
def test_with_no_pulse_the_uncertainty_covers_the_stated_range(late_s, stated):
    world = unwired(latency_s=(late_s, late_s + 0.002))
    run = navigate(world.events(), gps=GpsSettings(latency_s=stated))
    sigma_s = run.topic("clock")[-1].fields["uncertainty_s"]
    assert np.abs(errors_s(world, run.between(3000, 12000))).max() < 1.73 * sigma_s < stated[1] - stated[0]


@pytest.mark.parametrize("pulsed", [False, True])
def test_only_a_clock_with_no_pulse_adopts_a_measured_lag(pulsed):
    world = (Scenario if pulsed else unwired)(duration_s=20, epoch_s=0.1, latency_s=(0.4, 0.401))
    navigator, answers, results = Navigator(GpsSettings(), PoseSettings(), {DEVICE: PpsSettings()}), [], []
    for event in world.events():
        results += navigator.handle(event)
        if isinstance(event, Block) and event.end_sample == 10_000:
            answers = [navigator.see_lag(DEVICE, 9000, 0.3, 0.01), navigator.see_lag(DEVICE, 9000, 0.1, 0.2)]
    assert answers == [not pulsed, False]
    before_s, after_s = ((navigator.time_of(DEVICE, at)[0] - world.true_ns(at)) * 1e-9 for at in (9500, 19000))
    assert (before_s, after_s) == pytest.approx((0 if pulsed else -0.3, 0), abs=0.003)
    assert navigator.clock_status(DEVICE, 19000)["uncertainty_s"] < 0.011
    steps_s = [each.fields["step_s"] for each in results if "step_s" in each.fields and each.sample > 9000]
    assert steps_s == pytest.approx([] if pulsed else [0.3], abs=0.003)


def test_sentences_held_up_for_seconds_do_not_rename_the_second():
    world = Scenario(duration_s=20)
    events = world.events()
    until_ns = events[0].host_ns + 12 * 10**9

    def held(event):
        stalled = isinstance(event, SerialBytes) and 0 < until_ns - event.host_ns < 4e9
        return structs.replace(event, host_ns=until_ns) if stalled else event

    run = navigate(sorted(map(held, events), key=lambda event: event.host_ns))
    assert_exact(world, run.between(4000, 20000))


@pytest.mark.parametrize("late_s", [0.2, 0.9])
def test_midnight_passes_unnoticed(late_s):
    world = Scenario(start=START.replace(hour=23, minute=59, second=53), latency_s=(late_s, late_s + 0.01))
    assert_exact(world, navigate(world.events()).between(4000, 12000))


@pytest.mark.parametrize("shown", ["60", "59"])
@pytest.mark.parametrize("epoch_s", [1.0, 0.1])
def test_a_leap_second_costs_no_position_and_never_turns_time_back(shown, epoch_s):
    def leaping(utc, time_s):
        utc -= seconds(time_s >= 8)
        text = clock_text(utc).replace("235959", f"2359{shown}" if time_s >= 8 else "235959")
        return gga(text) + rmc(text, utc)

    start = datetime.datetime(2026, 12, 31, 23, 59, 52, tzinfo=datetime.UTC)
    world = Scenario(duration_s=90, start=start, epoch_s=epoch_s, sentences=leaping)
    run = navigate(world.events())
    assert run.never_runs_backwards()
    assert len(run.events("leap_second")) == 1
    assert run.states() == ["no_time", "serial_only", "locked"]
    assert errors_s(world, run.between(10000, 88000)) == pytest.approx(-1, abs=5e-6)
    assert all(reading.flags == ("no_heading",) for reading in run.between(10000, 88000))
    assert all(np.isfinite(reading.position).all() for reading in run.between(4000, 12000))
    assert "time_slewed" in run.between(world.sample_at(8.7), 90000)[0].flags
    leap = [fix for fix in run.topic("gps.fix") if "leap_second" in fix.flags]
    assert [int(fix.fields["time_of_day"]) for fix in leap] == [86400] * round(1 / epoch_s)


@pytest.mark.parametrize("wall_error_s", [lambda _: None, lambda _: -30 * YEAR_S, lambda t: t % 3 * 7 * YEAR_S])
def test_the_host_calendar_does_not_matter_to_a_receiver_with_a_date(wall_error_s):
    world = Scenario(wall_error_s=wall_error_s)
    assert_exact(world, navigate(world.events()).between(4000, 12000))


def test_a_date_1024_weeks_early_is_mended_only_if_the_host_agrees():
    world = Scenario(sentences=lambda utc, time_s: parked(utc - ROLLOVER, time_s))
    world.wall_error_s = lambda time_s: 3600 if time_s < 6 else 9 * YEAR_S
    run = navigate(world.events())
    assert_exact(world, run.between(4000, 12000))
    assert "1024 weeks" in run.events("date")[0]["text"]

    world.wall_error_s = lambda _: -5 * YEAR_S
    readings = navigate(world.events()).between(4000, 12000)
    assert errors_s(world, readings) == pytest.approx(-ROLLOVER.total_seconds(), abs=1e-5)
    assert all("date_doubtful" in reading.flags for reading in readings)


def test_a_rollover_during_the_run_is_ridden_out_with_no_host_calendar():
    world = Scenario(sentences=lambda utc, t: parked(utc - ROLLOVER * (t > 5), t), wall_error_s=lambda _: None)
    assert_exact(world, navigate(world.events()).between(4000, 12000))


def test_gga_alone_takes_a_flagged_date_from_the_host_and_keeps_it():
    world = Scenario(epoch_s=0.1, sentences=lambda utc, _: gga(clock_text(utc)))
    world.wall_error_s = lambda time_s: 5000 if time_s < 6 else YEAR_S
    run = navigate(world.events())
    assert all("date_from_host" in r.flags and np.isfinite(r.position).all() for r in run.between(300, 11000))
    assert np.abs(errors_s(world, run.between(4000, 12000))).max() < 5e-6
    assert {fix.time_ns for fix in run.topic("gps.fix")} == {None}

    world.wall_error_s = lambda _: None
    for reading in navigate(world.events()).between(4000, 11000):
        assert (reading.time_ns, "no_date" in reading.flags, np.isfinite(reading.position).all()) == (None, True, True)


def dated_late(utc, time_s):
    return parked(utc, time_s) if time_s > 5 else gga(clock_text(utc))


def test_the_receivers_first_date_replaces_an_earlier_one_of_the_hosts_at_once():
    world = Scenario(sentences=dated_late, wall_error_s=lambda _: -3 * YEAR_S)
    run = navigate(world.events())
    assert_exact(world, run.between(8000, 12000))
    assert run.events("clock_step")[-1]["step_s"] > 2 * YEAR_S


def test_after_a_host_date_years_ahead_time_is_withheld_and_the_clock_still_tells_it():
    world = Scenario(sentences=dated_late, wall_error_s=lambda _: 3 * YEAR_S)
    run = navigate(world.events())
    assert run.never_runs_backwards()
    assert run.events("clock_step")[-1]["step_s"] < -2 * YEAR_S
    assert len(run.events("time_withheld")) == 1
    for reading in run.between(8000, 11000):
        assert (reading.time_ns, reading.flags) == (None, ("time_withheld", "no_heading"))
        assert np.isfinite(reading.position).all()
    last = run.topic("clock")[-1]
    assert last.fields["withheld_time_ns"] == pytest.approx(world.true_ns(last.sample), abs=5000)


def test_time_without_a_fix_is_not_believed():
    void = sentence("GPRMC,235946.005,V,8960.000000,N,00000.000000,E,0.000,0.00,050180,,,N")
    run = navigate(Scenario(sentences=lambda *_: void + sentence("GPZDA,235946.00,05,01,1980,,")).events())
    assert run.states() == ["no_time"]
    assert all(reading.time_ns is None and "no_time" in reading.flags for reading in run.readings)
    assert run.events("no_fix")


@pytest.mark.parametrize("stray_s", [-3600, -3, 40, 3600])
def test_one_stray_time_upsets_nothing(stray_s):
    world = Scenario(epoch_s=0.2, sentences=lambda utc, t: parked(utc + seconds(stray_s * (t == 7)), t))
    run = navigate(world.events())
    assert_exact(world, run.between(4000, 12000))
    assert sum("time_jump" in fix.flags for fix in run.topic("gps.fix")) == 1


@pytest.mark.parametrize("jump_s", [-3, 2, 600])
def test_a_receiver_that_corrects_its_time_is_followed_without_running_backwards(jump_s):
    world = Scenario(duration_s=50, epoch_s=0.2, sentences=lambda utc, t: parked(utc + seconds(jump_s * (t > 8)), t))
    run = navigate(world.events())
    assert run.never_runs_backwards()
    assert sum(event["step_s"] for event in run.events("clock_step")) == pytest.approx(jump_s + 0.2, abs=0.1)
    late = run.between(45000, 49000)
    assert errors_s(world, late) == pytest.approx(jump_s, abs=5e-6)
    assert all(reading.flags == ("no_heading",) for reading in late)


@pytest.mark.parametrize("restart", [False, True])
def test_times_that_were_far_ahead_are_slewed_for_a_minute_and_then_withheld_until_utc_has_passed_them(restart):
    world = Scenario(duration_s=105, sentences=lambda utc, t: parked(utc + seconds(80 * (t < 8)), t))
    run = navigate(without(world.events(), 75000, 76000, slip=1) if restart else world.events())
    assert run.never_runs_backwards()
    assert all("time_slewed" in reading.flags for reading in run.between(11000, 65000))
    assert all(reading.time_ns is None for reading in run.between(73000, 94000))
    assert all("time_withheld" in reading.flags for reading in run.between(81000, 94000))
    assert errors_s(world, run.between(98000, 105000)) == pytest.approx(-0.001 * restart, abs=5e-6)
    assert run.events("cleared")[-1]["code"] == "time_withheld"
    assert run.topic("clock")[-1].fields["withheld_time_ns"] is None


def without(events, first, end, *, slip=0):
    """The samples from `first` up to `end` are lost. With `slip`, their number is misjudged and the device re-armed."""
    armed = next(event for event in events if isinstance(event, Armed))
    for event in events:
        if isinstance(event, Block) and event.first_sample >= first:
            if event.end_sample == end:
                yield Gap(event.host_ns, DEVICE, first, end - first + slip, "test", abs(slip))
                if slip:
                    yield structs.replace(armed, host_ns=event.host_ns, first_sample=end + slip)
            if event.first_sample < end:
                continue
            event = structs.replace(event, first_sample=event.first_sample + slip)
        yield event


def test_a_gap_of_known_length_keeps_the_lock():
    world = Scenario(duration_s=15)
    run = navigate(without(world.events(), 6500, 8000))
    assert run.states() == ["no_time", "serial_only", "locked"]
    assert_exact(world, run.between(4000, 15000))


def test_a_restart_finds_the_time_afresh():
    world = Scenario(duration_s=15)
    run = navigate(without(world.events(), 6500, 8000, slip=300))
    assert run.states() == ["no_time", "serial_only", "locked"] * 2
    assert run.never_runs_backwards()
    assert run.navigator.time_of(DEVICE, 6500)[0] == pytest.approx(world.true_ns(6500), abs=5000)
    assert_exact(world, run.between(4000, 6500))
    assert errors_s(world, run.between(13000, 15000)) == pytest.approx(-0.3, abs=1e-4)


def imported(world, error_s, uncertainty_s):
    stated = StatedTime(0, DEVICE, 0, world.true_ns(0) + round(error_s * 1e9), uncertainty_s)
    return [stated, *world.events()]


@pytest.mark.parametrize("sentences", [parked, lambda utc, _: gga(clock_text(utc)), lambda *_: b""])
def test_a_stated_time_alone_names_the_seconds(sentences):
    world = Scenario(latency_s=(-1.3, -1.2), sentences=sentences, wall_error_s=lambda _: YEAR_S)
    run = navigate(imported(world, -0.39, 0.4))
    assert errors_s(world, run.between(0, 2000)) == pytest.approx(-0.39, abs=1e-3)
    assert all("stated_time" in reading.flags for reading in run.between(0, 2000))
    assert_exact(world, run.between(4000, 12000))
    assert np.isfinite(run.between(5000, 6000)[0].position).all() == bool(sentences(START, 0))
    assert not run.events("alarm")


def test_a_refined_stated_time_is_locked_from_the_first_sample():
    world = Scenario(latency_s=(-1.0, -0.9), ppm=0, swing_ppm=0)
    run = navigate(imported(world, 0, 1e-6))
    assert run.states() == ["locked"]
    assert_exact(world, run.readings)


def test_a_log_from_another_day_than_the_stated_one_is_flagged():
    world = Scenario(latency_s=(-1.0, -0.9), sentences=lambda utc, t: parked(utc + seconds(86400), t))
    run = navigate(imported(world, 0, 0.4))
    assert "not the stated one" in run.events("date")[0]["text"]
    assert all("date_doubtful" in reading.flags for reading in run.between(5000, 12000))


def driving(utc, time_s):
    return b"" if 5 < time_s < 8 else gga(clock_text(utc), 40 + 1e-5 * time_s) + rmc(clock_text(utc), utc)


def bits(run):
    readings = [(r.time_ns, r.position.tobytes(), r.rotation.tobytes(), repr(r.uncertainty_m), r.flags) for r in run]
    assert readings
    return readings


@pytest.mark.parametrize("seed", range(4))
def test_splitting_blocks_and_reads_changes_no_bit(seed):
    world = Scenario(seed, 15, block_s=(0.1, 3.0)[seed % 2], epoch_s=0.1, sentences=driving, false_per_s=0.3)
    world.latency_s = (0.1, 0.9)
    events = world.events()
    whole, pieces = navigate(events), navigate(split(events, np.random.default_rng(seed)))
    assert whole.results == pieces.results
    assert bits(whole.readings) == bits(pieces.readings)


def test_locked_readings_are_the_same_whatever_the_size_of_the_reads():
    runs = [navigate(Scenario(3, 15, block_s=s, epoch_s=0.1, sentences=driving).events()) for s in (0.01, 0.137, 1)]
    assert (
        bits(runs[0].between(4000, 15000)) == bits(runs[1].between(4000, 15000)) == bits(runs[2].between(4000, 15000))
    )


@pytest.mark.parametrize("seed", range(8))
def test_an_erratic_receiver_never_turns_time_back(seed):
    rng, offset_s = np.random.default_rng(seed), [0.0]

    def erratic(utc, time_s):
        if rng.random() < 0.03:
            offset_s[0] += rng.choice([-1, 1]) * rng.choice([0.2, 1, 7, 40_000, 86_400, 3e8])
        said = utc + seconds(float(offset_s[0]))
        return (
            parked(said, time_s) + sentence(f"GNZDA,{clock_text(said)},{said:%d,%m,%Y},,")
            if rng.random() < 0.9
            else b""
        )

    start = START.replace(hour=23, minute=59, second=45)
    world = Scenario(seed, 40, epoch_s=0.2, start=start, sentences=erratic, false_per_s=0.5, missing=0.2)
    run = navigate(without(world.events(), 20_000, 21_000, slip=seed % 2 * 50), every=20)
    assert run.never_runs_backwards()
    assert run.events("clock_step")
