import re

import pytest

from rtdaq.cli.status_view import StatusView
from rtdaq.events import Armed, Command, Gap, Tick
from rtdaq.instruments.profile import profile_names
from rtdaq.messages import Result, alarm, cleared, notice
from rtdaq.qc import limits
from rtdaq.qc.monitor import Monitor
from tests.qc.surveys import command, configured, on, process, simulated, with_commands

# A reason ends by telling the operator what to do.
REMEDY = re.compile(r"\b(check|wait|stop|slow to|set|move|make room|drive|stand still|switch|start it|install)\b", re.I)


class Cart:
    """A monitor, and a healthy cube whose state a test can spoil."""

    armed = Armed(0, "alltem", 0, 1000.0, ())
    next_sample = 0

    def __init__(self, *settings):
        self.state = {"samples": 1, "gaps": 0, "pauses": 0, "transmitter": None, "rate_hz": 1000.0, "lock": "locked"}
        self.state |= {"current_a": {"X": 8.0, "Y": 8.0}, "clipped": [], "dead": [], "noise_v": {"ZZM": 2e-4}}
        self.gps = {"quality": "fixed", "speed_m_s": 0.45, "uncertainty_m": 0.02, "correction_age_s": 1.0}
        self.clock = {"state": "locked", "uncertainty_s": 1e-6}
        self.recording = {"state": "recording", "time_left_s": 9000.0}
        self.reading = {"easting": 0.0, "northing": 0.0, "axis": "Z", "gated": {}}
        self.faults = {"flags": (), "samples_flow": True, "reads": True}
        self.monitor = Monitor(configured("alltem", *settings), {"alltem": self})
        self.second = 0
        self.events = []

    def health(self):
        return self.state

    def hear(self, *events):
        for event in events:
            self.monitor.alarms.note(event.fields, event.device)
            self.events.append(event.fields)

    def obey(self, name):
        self.hear(*self.monitor.obey(Command(self.second * 10**9, name)))
        return self.events[-1]

    def run(self, seconds=1):
        for _ in range(seconds):
            self.second += 1
            if self.faults["samples_flow"]:
                self.last_block_ns = self.second * 10**9
            while self.next_sample < 1000 * self.second:
                self.next_sample += 400
                if self.faults["reads"]:
                    flags = self.faults["flags"]
                    self.monitor.follow(Result("em.picks", dict(self.reading), "alltem", self.next_sample, None, flags))
            health = {"uptime_s": self.second, "instruments": {"alltem": self.state}, "gps": self.gps}
            health |= {"clocks": {"alltem": self.clock}, "recording": self.recording}
            for event in self.monitor.tick(Tick(self.second * 10**9, None), health):
                self.hear(event)
        return health


@pytest.mark.parametrize(
    ("part", "change", "check", "words"),
    [
        ("state", {"current_a": {"X": 8.0, "Y": 6.3}}, "alltem.current", "Low current in the Y coil: it needs 6.4 A"),
        ("state", {"current_a": 0.0}, "alltem.current", "Low current in the transmitter coil"),
        ("state", {"lock": "slipping"}, "alltem.lock", "slipping"),
        ("state", {"clipped": ["ZZM"]}, "alltem.clipping", "Clipping on ZZM"),
        ("faults", {"flags": ("clipped",)}, "alltem.clipping", "Clipping on"),
        ("state", {"dead": ["XZE", "YZE"]}, "alltem.channels", "No signal on XZE, YZE"),
        ("state", {"noise_v": {"ZZM": 2e-4, "ZZE": 1.1e-3, "ZZF": None}}, "alltem.noise", "ZZE is over its limit"),
        ("faults", {"samples_flow": False}, "alltem.data", "No samples"),
        ("faults", {"reads": False}, "alltem.data", "no readings"),
        ("gps", {"quality": "float", "speed_m_s": 0.9}, "gps", "GPS is RTK float, not RTK fixed"),
        ("gps", {"quality": None, "speed_m_s": None}, "gps", "No GPS fix"),
        ("reading", {"easting": None, "northing": None}, "gps", "no position"),
        ("gps", {"uncertainty_m": 0.5, "uncertainty_cause": "receiver"}, "gps", "solution is poor"),
        ("gps", {"uncertainty_m": 0.5, "uncertainty_cause": "digits"}, "gps", "too few digits"),
        ("gps", {"correction_age_s": 21.0}, "corrections", "21 s old"),
        ("gps", {"speed_m_s": 0.55}, "speed", "slow to 0.5 m/s"),
        ("clock", {"state": "serial_only", "uncertainty_s": 2.5}, "clock", "slow to 0.4 m/s"),
        ("clock", {"uncertainty_s": 0.002}, "clock", "calibrate pps"),
        ("clock", {"state": "holdover", "second_ambiguous": True, "uncertainty_s": 0.7}, "clock", "gps.latency_s"),
        ("recording", {"time_left_s": 500.0}, "recording", "nearly full"),
        ("recording", {"state": "full"}, "recording", "the disk is full"),
    ],
)
def test_each_fault_gives_no_go_with_its_reason_and_an_alarm_that_outlasts_it(part, change, check, words):
    cart = Cart()
    assert cart.run(3)["verdict"] == "GO"
    good = dict(getattr(cart, part))
    getattr(cart, part).update(change)
    health = cart.run(7)
    (reason,) = health["reasons"]
    assert (health["verdict"], words in reason) == ("NO-GO", True), reason
    assert REMEDY.search(reason.partition(":")[2]), reason
    assert [each["id"] for each in health["checks"] if each["state"] != "ok"] == [check]

    getattr(cart, part).update(good)
    health = cart.run(3)
    assert (health["verdict"], health["reasons"]) == ("GO", [])
    assert [(each["code"], each["active"], each["count"]) for each in health["alarms"]] == [(check, False, 1)]
    assert [event["verdict"] for event in cart.events if event["kind"] == "verdict"] == ["GO", "NO-GO", "GO"]
    assert cart.obey("acknowledge")["text"] == "Acknowledged 1 alarm"
    assert cart.run()["alarms"] == []


@pytest.mark.parametrize(
    ("setting", "part", "change"),
    [
        ("qc.gps_quality=float", "gps", {"quality": "float"}),
        ("qc.gps_quality=float", "gps", {"uncertainty_m": 0.5, "uncertainty_cause": "receiver"}),
        ("qc.fix_uncertainty_m=0.6", "gps", {"uncertainty_m": 0.5, "uncertainty_cause": "receiver"}),
        ("qc.correction_age_s=60", "gps", {"correction_age_s": 45.0}),
        ("qc.spacing_m=0.4", "gps", {"speed_m_s": 1.0}),
        ("qc.current_share=0.5", "state", {"current_a": 4.0}),
        ("qc.noise_v=0.01", "state", {"noise_v": 0.005}),
        ("qc.noise_nt=9", "state", {"noise_nt": {"h1x": 5.0}}),
        ("qc.disk_left_s=60", "recording", {"time_left_s": 100.0}),
        ("qc.time_uncertainty_s=0.01", "clock", {"uncertainty_s": 0.005}),
        ("qc.timing_error_m=2", "clock", {"state": "serial_only", "uncertainty_s": 3.0}),
    ],
)
def test_each_limit_is_a_setting(setting, part, change):
    carts = Cart(), Cart(setting)
    for cart in carts:
        getattr(cart, part).update(change)
    assert [cart.run(3)["verdict"] for cart in carts] == ["NO-GO", "GO"]


@pytest.mark.parametrize("profile", profile_names())
def test_each_instruments_own_noise_limit_is_a_few_times_its_simulated_noise(profile):
    config = configured(profile)
    state = on(process(config, simulated(config, 5)), "health")[-1]["instruments"][profile]
    (key,) = state.keys() & {"noise_v", "noise_nt"}
    headroom = limits.most_noise(key, config.instruments[profile], config.qc) / max(state[key].values())
    # For a total field the limit is a fifth of the smallest anomaly picked.
    assert 3 < headroom < (50 if profile in ("mtads", "magnetometer") else 8)


def test_unsound_readings_on_a_line_are_no_go_as_they_fail_the_report():
    cart = Cart()
    cart.faults["flags"] = ("unsteady_current",)
    assert cart.run(3)["verdict"] == "GO"
    cart.obey("line.start")
    assert cart.run()["reasons"] == ["Some readings were not sound (unsteady current): drive that stretch again"]
    cart.faults["flags"] = ()
    health = cart.run()
    assert (health["verdict"], [each["code"] for each in health["alarms"]]) == ("GO", ["alltem.data"])


@pytest.mark.parametrize(("cause", "alarms"), [("transmitter_start", []), ("overflow", ["gap"])])
def test_a_gap_that_the_operator_asked_for_is_counted_but_is_no_alarm(cause, alarms):
    events = [Armed(0, "alltem", 0, 1000.0, ()), Gap(1, "alltem", 0, 300, cause), Tick(2, None)]
    messages = process(configured(), events)
    (health,) = on(messages, "health")
    assert [each["code"] for each in health["alarms"] if each["source"] == "alltem" and not each["active"]] == alarms
    assert (len(on(messages, "event", "gap")), health["instruments"]["alltem"]["gaps"]) == (1, 1)


def test_the_clock_has_time_to_lock_again_after_the_transmitter_is_switched_on():
    cart = Cart()
    cart.run(20)
    cart.state |= {"gaps": 1, "pauses": 1}
    cart.clock = {"state": "no_time", "uncertainty_s": None}
    early, late = cart.run(5), cart.run(15)
    assert (early["verdict"], early["alarms"]) == ("NO-GO", [])
    assert [each["code"] for each in late["alarms"]] == ["clock"]


@pytest.mark.parametrize(("speed_m_s", "verdict"), [(0.0, "GO"), (1.3, "GO"), (20.0, "NO-GO")])
def test_with_no_pulse_the_speed_decides(speed_m_s, verdict):
    cart = Cart("qc.spacing_m=10")
    cart.gps["speed_m_s"], cart.clock = speed_m_s, {"state": "serial_only", "uncertainty_s": 0.51}
    assert {cart.run()["verdict"] for _ in range(4)} == {verdict}


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("state", {"samples": 0}),
        ("state", {"gaps": 1}),
        ("state", {"background": "taking"}),
        ("state", {"transmitter": False}),
        ("state", {"current_a": {"X": None}}),
        ("state", {"lock": "none"}),
        ("clock", {"state": "no_time", "uncertainty_s": None}),
        ("clock", {"state": "serial_only", "uncertainty_s": 0.6, "awaiting_pulse": True}),
        ("faults", {"flags": ("serial_only",)}),
        *(("recording", {"state": state}) for state in ("off", "stalled", "failed")),
    ],
)
def test_every_other_reason_says_what_to_do_too(part, change):
    cart = Cart()
    getattr(cart, part).update(change)
    (reason,) = cart.run()["reasons"]
    assert REMEDY.search(reason.partition(":")[2]), reason


@pytest.mark.parametrize("spacing_m", [0.2, 0.3988, 1.0379])
def test_the_speed_that_a_reason_asks_for_is_below_the_present_one_and_ends_it(spacing_m):
    cart = Cart(f"qc.spacing_m={spacing_m}")
    cart.gps["speed_m_s"] = fast_m_s = (spacing_m + 0.006) / 0.4
    cart.gps["speed_m_s"] = float(re.search(r"slow to (\S+) m/s", cart.run(3)["reasons"][0])[1])
    assert (cart.gps["speed_m_s"] < fast_m_s, cart.run(3)["verdict"]) == (True, "GO")


def test_a_float_fix_between_two_looks_is_seen():
    cart = Cart()
    cart.run(2)
    for quality in ("fixed", "float", "fixed"):
        cart.monitor.follow(Result("gps.fix", {"quality": quality}))
    assert [cart.run()["verdict"] for _ in range(2)] == ["NO-GO", "GO"]


def test_one_jump_in_position_is_no_speeding():
    cart = Cart()
    verdicts = []
    for cart.gps["speed_m_s"] in (0.5, 0.51, 3.0, 0.5, 0.49):
        verdicts.append(cart.run()["verdict"])
    assert set(verdicts) == {"GO"}


def test_starting_up_is_no_alarm_unless_it_goes_on():
    cart = Cart()
    cart.gps["quality"] = "float"
    early, late = cart.run(10), cart.run(10)
    assert (early["verdict"], early["alarms"]) == ("NO-GO", [])
    assert [each["code"] for each in late["alarms"]] == ["gps"]


def test_what_the_operator_switched_off_is_no_go_but_no_alarm():
    cart = Cart()
    cart.run(2)
    cart.state |= {"transmitter": False, "current_a": {"X": None}, "lock": "none"}
    cart.faults["reads"], cart.recording["state"] = False, "off"
    health = cart.run(30)
    assert ([each.split(":")[0] for each in health["reasons"]], health["alarms"]) == (
        ["The transmitter is off", "Not recording"],
        [],
    )


def test_acknowledging_a_fault_does_not_make_it_go():
    cart = Cart()
    cart.run(2)
    cart.hear(alarm("alltem", "outputs_unsafe", "The outputs may be live"))
    cart.obey("acknowledge")
    health = cart.run()
    assert health["reasons"] == ["The outputs may be live"]
    assert [each["acknowledged"] for each in health["alarms"]] == [True]
    cart.hear(cleared("alltem", "outputs_unsafe", "Safe"))
    assert [cart.run()[key] for key in ("verdict", "alarms")] == ["GO", []]


def test_a_fault_that_has_its_own_alarm_is_told_once():
    cart = Cart()
    cart.run(2)
    cart.state["dead"] = ["ZZM"]
    cart.hear(alarm("alltem", "dead_channel", "The input of ZZM is stuck"))
    health = cart.run()
    assert (health["reasons"], len(health["alarms"])) == (["The input of ZZM is stuck"], 1)


def test_a_warning_neither_stops_the_survey_nor_stays():
    cart = Cart()
    cart.hear(alarm("recorder", "disk_filling", "Filling", level="warning"))
    assert [cart.run(2)["verdict"], len(cart.run()["alarms"])] == ["GO", 1]
    cart.hear(cleared("recorder", "disk_filling", "Fine"))
    assert cart.run()["alarms"] == []


def test_an_alarm_that_eases_into_a_warning_is_still_listed():
    cart = Cart()
    cart.hear(alarm("recorder", "disk_slow", "Losing data"), alarm("recorder", "disk_slow", "Slow", level="warning"))
    cart.hear(cleared("recorder", "disk_slow", "Fine"))
    assert [(each["text"], each["active"]) for each in cart.run()["alarms"]] == [("Losing data", False)]


def test_gaps_stay_listed_as_one_alarm_that_counts_them():
    cart = Cart()
    cart.run(2)
    cart.state["gaps"] = 1000
    cart.hear(*(notice("gap", "Data lost", level="alarm", device="alltem") for _ in range(1000)))
    first, second = cart.run(), cart.run()
    assert (first["verdict"], second["verdict"]) == ("NO-GO", "GO")
    assert [(each["code"], each["count"]) for each in second["alarms"]] == [("gap", 1000)]


def test_a_station_needs_no_receiver():
    cart = Cart()
    cart.state["station"], cart.faults["reads"] = True, False
    cart.gps, cart.clock = {"quality": None, "speed_m_s": None}, {"state": "no_time", "uncertainty_s": None}
    cart.hear(alarm("gps", "no_fix", "No fix"))
    assert cart.run(20)["verdict"] == "GO"
    assert not cart.obey("test")["ok"]


def test_a_cart_placed_by_a_beacon_needs_the_beacon_and_no_utc():
    cart = Cart()
    cart.gps["quality"], cart.clock = "beacon", {"state": "no_time", "uncertainty_s": None}
    assert cart.run(20)["verdict"] == "GO"
    cart.gps["quality"] = None
    assert cart.run()["reasons"] == ["No position from the beacon: stop and wait for it"]


def test_a_command_that_cannot_be_done_says_so():
    cart = Cart()
    answers = [cart.obey(name) for name in ("line.end", "background", "test", "test")]
    assert [answer["ok"] for answer in answers] == [False, False, True, False]
    cart.obey("record.stop")
    assert "no readings are being recorded" in cart.obey("line.start")["text"]
    cart.recording["state"] = "full"
    cart.run()
    assert "the disk is full" in cart.obey("record.start")["text"]


def test_the_simulated_cart_is_go_once_locked_and_a_lost_rtk_fix_interrupts_that():
    config = configured()
    events = simulated(config, 11, receiver={"stretches": [{"start_s": 6.2, "duration_s": 1.5, "quality": "float"}]})
    health = on(process(config, with_commands(events, command(10.5, "acknowledge"))), "health")
    assert [each["verdict"] == "GO" for each in health[4:]] == [True] * 3 + [False] * 2 + [True] * 3
    assert health[0]["verdict"] == "NO-GO"
    assert [len(each["alarms"]) for each in health] == [0] * 7 + [1] * 4 + [0]

    view = StatusView({})
    view.update(health[7])
    assert view.line().startswith("NO-GO: GPS is RTK float")
