import math

import numpy as np
import pyproj
import pytest
from scipy.spatial.transform import Rotation

from harness.clock_scenarios import DEVICE, Scenario, clock_text, gga, sentence
from rtdaq.events import SerialBytes
from rtdaq.timing.heading import TrackHeading
from rtdaq.timing.projection import utm_epsg
from rtdaq.timing.settings import GpsSettings, PoseSettings
from rtdaq.timing.track import Node, Track, turn_rad
from tests.timing.runs import navigate

GEOD = pyproj.Geod(ellps="WGS84")
ARM_M = (0.3, -1.4, -0.7)


def moved(place, east_m, north_m):
    longitude, latitude, _ = GEOD.fwd(
        *place[::-1], math.degrees(math.atan2(east_m, north_m)), math.hypot(east_m, north_m)
    )
    return latitude, longitude


def cart(place, path, attitude="HDT", quality=lambda _: 4, **settings):
    """`path` gives the sensor's east and north of `place`, and its true heading, pitch and roll in degrees."""

    def sentences(utc, time_s):
        east_m, north_m, heading, pitch, roll = path(time_s)
        arm = Rotation.from_euler("ZXY", [-heading, pitch, roll], degrees=True).apply(ARM_M)
        time, heading = clock_text(utc), heading % 360
        data = gga(time, *moved(place, east_m - arm[0], north_m - arm[1]), quality(time_s), 100 - arm[2])
        bodies = {
            "HDT": f"GNHDT,{heading:.3f},T",
            "PASHR": f"PASHR,{time},{heading:.3f},T,{roll:.3f},{pitch:.3f},,0.02,0.02,0.1,2,1",
            "across": f"PTNL,AVR,{time},{(heading + 90) % 360:+.4f},Yaw,{-roll:+.4f},Tilt,,,1.5,3,1.4,16",
        }
        date = b"" if utc.microsecond else sentence(f"GNZDA,{time},{utc:%d,%m,%Y},00,00")
        return data + (sentence(bodies[attitude]) if attitude else b"") + date

    return Scenario(**{"epoch_s": 0.05, "sentences": sentences, "latency_s": (0.3, 0.32)} | settings)


def there_and_back(time_s):
    """Over the origin at 2 m/s at 5.013 s, round a half turn, and over it again at 11.013 s."""
    along_m = 2 * (time_s - 5.013) if time_s < 8 else -2 * (time_s - 11.013)
    return along_m * math.sin(1.2), along_m * math.cos(1.2), math.degrees(1.2) + 180 * (time_s >= 8), 0, 0


def north(time_s):
    return 0, time_s, 0, 0, 0


@pytest.mark.parametrize("attitude", ["HDT", None])
@pytest.mark.parametrize(
    ("place", "epsg"),
    [((40.0, -105.0), 32613), ((-45.0, 170.9), 32759), ((63.0, 12.00001), 32632), ((-17.0, -179.99999), 32760)],
)
def test_opposite_lines_put_a_target_in_the_same_place(place, epsg, attitude):
    world = cart(place, there_and_back, attitude)
    run = navigate(world.events(), offset_m=ARM_M, samples=[world.sample_at(5.013), world.sample_at(11.013)])
    out, back = run.readings
    assert run.navigator.epsg == epsg  # The last two lines cross into the next zone.
    assert out.flags == back.flags == ()
    assert np.linalg.norm(out.position - back.position) < 0.001
    assert out.position == pytest.approx([*pyproj.Proj(epsg)(*place[::-1]), 100], abs=0.002)


@pytest.mark.parametrize(("attitude", "offset_deg", "pitch"), [("PASHR", 0, 7), ("across", 90, 0)])
def test_pitch_and_roll_swing_the_lever_arm(attitude, offset_deg, pitch):
    def rolling(time_s):
        return 0, 0, 355 + 4 * (time_s - 3.76), pitch, 5 * math.sin(time_s)

    world = cart((40, -105), rolling, attitude, duration_s=6)
    pose = PoseSettings(heading_offset_deg=offset_deg)
    (reading,) = navigate(world.events(), pose=pose, offset_m=ARM_M, samples=[world.sample_at(5.025)]).readings
    _, _, heading, pitch, roll = rolling(5.025)
    expected = Rotation.from_euler("ZXY", [-heading, pitch, roll], degrees=True).as_matrix()
    assert reading.rotation == pytest.approx(expected, abs=1e-4)
    assert reading.position == pytest.approx([*pyproj.Proj(32613)(-105, 40), 100], abs=0.002)
    # Nose up lifts what is ahead; right side down lowers what is to the right.
    assert reading.rotation[2, 1] == pytest.approx(math.sin(math.radians(pitch)), abs=1e-4)
    assert reading.rotation[2, 0] * roll < 0


def test_a_heading_sent_ahead_of_its_position_is_given_to_that_epoch():
    def sentences(utc, time_s):
        return sentence(f"GNHDT,{10 * time_s:.2f},T") + gga(clock_text(utc))

    run = navigate(Scenario(duration_s=3, epoch_s=0.2, sentences=sentences, latency_s=(0.2, 0.21)).events())
    headings = [fix.fields["heading_deg"] for fix in run.topic("gps.fix")]
    assert headings[2:] == pytest.approx(2.0 * np.arange(2, 16), abs=0.01)


def test_with_no_heading_only_a_vertical_lever_arm_gives_a_position():
    events = Scenario(duration_s=6).events()
    (below,) = navigate(events, samples=[4000]).readings
    assert (below.position[2], below.flags, np.isnan(below.rotation).all()) == (99, ("no_heading",), True)
    (behind,) = navigate(events, samples=[4000], offset_m=ARM_M).readings
    assert (np.isnan(behind.position).all(), behind.flags) == (True, ("no_heading", "no_position"))


def shuttle(time_s):
    """Facing north: forward for 8 s, back for 6 s, and forward again."""
    return 0, min(time_s, 16 - time_s) if time_s < 14 else time_s - 12, 0, 0, 0


def skewed(path, skew_deg, **settings):
    """The receiver's heading is that much more than the cart's."""
    world = cart((40, -105), path, None, epoch_s=0.2, **settings)
    plain = world.sentences
    world.sentences = lambda utc, t: plain(utc, t) + sentence(f"GNHDT,{(path(t)[2] + skew_deg) % 360:.2f},T")
    return world


def misses(world, readings, path):
    """Each reading's error over its stated 95% limit."""
    true = [pyproj.Proj(32613)(*moved((40, -105), *path(world.true_s(each.sample))[:2])[::-1]) for each in readings]
    return np.array(
        [math.dist(r.position[:2], at) / (2.45 * r.uncertainty_m) for r, at in zip(readings, true, strict=True)]
    )


@pytest.mark.parametrize(("skew_deg", "seconds"), [(90, 6), (-90, 6), (25, 8), (-140, 8), (180, 45)])
def test_antennas_that_are_mounted_askew_raise_an_alarm_that_names_the_setting_that_ends_it(skew_deg, seconds):
    events = skewed(north, skew_deg, duration_s=seconds).events()
    (raised,) = navigate(events).events("heading_mounting")
    assert f"`pose.heading_offset_deg` to {skew_deg} " in raised["text"]
    assert not navigate(events, pose=PoseSettings(heading_offset_deg=skew_deg)).events("alarm")


@pytest.mark.parametrize("skew_deg", [5, 90])
def test_a_heading_that_is_askew_shows_in_the_uncertainty_with_or_without_an_alarm(skew_deg):
    world = skewed(north, skew_deg)
    assert misses(world, navigate(world.events(), offset_m=ARM_M, every=500).between(5000, 11000), north).max() < 1


@pytest.mark.parametrize(
    "path",
    [
        shuttle,
        lambda t: (0, -0.8 * t, 0, 0, 0),
        lambda t: (0, 0, 40 * t, 0, 0),
        lambda t: (min(max(t - 8, 0), 1), min(t, 8) + max(t - 9, 0), 0, 0, 0),
        lambda t: (0, 20 * t, 25, 0, 0),
    ],
    ids=["shuttling", "reversing", "turning on the spot", "a step sideways", "a helicopter in a crosswind"],
)
def test_ordinary_manoeuvres_raise_no_alarm_about_the_heading(path):
    assert not navigate(skewed(path, 0, duration_s=30).events()).events("alarm")


@pytest.mark.parametrize("heading_until_s", [0, 10])
def test_a_cart_that_backs_up_with_no_heading_says_that_it_may_have(heading_until_s):
    world, headed = cart((40, -105), shuttle, None, duration_s=20), cart((40, -105), shuttle)
    plain = world.sentences
    world.sentences = lambda utc, t: (headed.sentences if t < heading_until_s else plain)(utc, t)
    run = navigate(world.events(), offset_m=ARM_M, every=250)
    backing, onward = run.between(11500, 13000), run.between(16500, 19000)
    assert all("maybe_reversing" in each.flags for each in backing)
    assert all(each.flags == () and each.uncertainty_m < 0.05 for each in onward)
    assert misses(world, backing + onward, shuttle).max() < 1


def test_a_stopped_cart_keeps_its_heading_and_says_so():
    world = cart((40, -105), lambda time_s: (min(time_s, 4), 0, 90, 0, 0), None, duration_s=9)
    (reading,) = navigate(world.events(), offset_m=ARM_M, samples=[8000]).readings
    assert reading.flags == ("heading_held",)
    assert reading.rotation[:, 1] == pytest.approx([1, 0, 0], abs=1e-3)


@pytest.mark.parametrize("tow_bar_m", [0, 2])
def test_an_hour_of_standing_in_noise_does_not_turn_the_cart(tow_bar_m):
    rng, follower = np.random.default_rng(0), TrackHeading(tow_bar_m)
    path = np.column_stack([np.minimum(np.arange(3700) * 0.1, 10), np.zeros(3700)]) + rng.normal(0, 0.01, (3700, 2))
    headings = [follower.follow(tuple(point), 0.01) for point in path.tolist()][100:]
    errors = np.array([heading.angle_rad for heading in headings]) - math.pi / 2
    assert np.abs(errors).max() < 0.12
    assert (np.abs(errors) < 3 * np.array([heading.sigma_rad for heading in headings])).mean() > 0.98


@pytest.mark.parametrize("tow_bar_m", [0, 2])
def test_on_a_circle_the_cart_points_along_its_axles_own_circle(tow_bar_m):
    radius_m, follower = 5, TrackHeading(tow_bar_m)
    for angle in np.arange(0, 5, 0.01).tolist():
        heading = follower.follow((radius_m * math.sin(angle), radius_m * math.cos(angle)), 0.01)
    expected = angle + math.pi / 2 - math.asin(tow_bar_m / radius_m)
    assert turn_rad(heading.angle_rad - expected) == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("spacing_m", [0.01, 0.25, 0.5, 1.0])
@pytest.mark.parametrize("noise_m", [0, 0.005])
def test_after_a_tight_u_turn_the_cart_soon_points_down_the_next_line(spacing_m, noise_m):
    rng, follower, radius_m = np.random.default_rng(0), TrackHeading(0), spacing_m / 2
    steps_m = np.arange(0, 4, 0.025)
    turn = [(radius_m * (1 - math.cos(a)), radius_m * math.sin(a)) for a in np.arange(0, math.pi, 0.025 / radius_m)]
    path = np.array([*((0, y - 4) for y in steps_m), *turn, *((spacing_m, -y) for y in steps_m)])
    headings = [follower.follow(tuple(point), 0.01) for point in (path + rng.normal(0, noise_m, path.shape)).tolist()]
    errors, sigmas = np.array([(abs(turn_rad(angle - math.pi)), sigma) for angle, sigma in headings[-len(steps_m) :]]).T
    assert errors[steps_m > 0.7].max() < math.radians(10)
    # A turn on the spot shows once the cart is a crumb's spacing beyond the last crumb, itself up to that far back.
    assert (errors < 3 * sigmas)[steps_m > 0.4].all()


def test_outages_and_poor_fixes_are_flagged_and_no_position_is_invented():
    def quality(time_s):
        return 0 if 5 < time_s < 5.5 or 9 < time_s < 13 else 5 if 7 < time_s < 8 else 4

    world = cart((40, -105), north, quality=quality, duration_s=16)
    samples = [world.sample_at(time_s) for time_s in (4.5, 5.25, 7.5, 9.1, 12.9, 14)]
    good, bridged, floating, lost, nearly_back, back = navigate(world.events(), samples=samples).readings
    assert (good.flags, bridged.flags, floating.flags, back.flags) == ((), ("gps_outage",), ("no_rtk",), ())
    assert good.uncertainty_m < 0.025 < bridged.uncertainty_m < 0.3 <= floating.uncertainty_m
    assert bridged.position[1] - good.position[1] == pytest.approx(0.75, abs=0.001)
    for reading in (lost, nearly_back):
        assert "no_position" in reading.flags
        assert np.isnan([*reading.position, reading.uncertainty_m]).all()
        assert reading.time_ns == pytest.approx(world.true_ns(reading.sample), abs=5000)


@pytest.mark.parametrize("lag_s", [-0.3, 2.6])
def test_a_receivers_known_lag_moves_the_place_and_not_the_time(lag_s):
    world = cart((40, -105), lambda time_s: north(time_s - lag_s - 5), duration_s=9)
    (reading,) = navigate(
        world.events(), gps=GpsSettings(lag_s=lag_s), offset_m=ARM_M, samples=[world.sample_at(5)]
    ).readings
    assert reading.position[:2] == pytest.approx(pyproj.Proj(32613)(-105, 40), abs=0.001)
    assert reading.time_ns == pytest.approx(world.true_ns(reading.sample), abs=5000)


def test_a_reading_is_released_by_the_very_next_fix():
    world = cart((40, -105), north, duration_s=8, latency_s=(0.2, 0.201))
    events = world.events()
    for reading in navigate(events, every=133).between(4000, 7000):
        waited_s = (reading.placed_ns - events[0].host_ns) * 1e-9 - world.true_s(reading.sample)
        assert 0.199 < waited_s < 0.252


@pytest.mark.parametrize(("port", "wait_s"), [("/dev/gps", 0.7), ("", 0)])
def test_the_wait_for_a_fix_is_bounded(port, wait_s):
    world = Scenario(duration_s=3, block_s=0.01, sentences=lambda *_: b"")
    events = world.events()
    (reading,) = navigate(events, gps=GpsSettings(port), pose=PoseSettings(max_wait_s=0.7), samples=[1000]).readings
    assert (reading.placed_ns - events[0].host_ns) * 1e-9 - world.true_s(1000) == pytest.approx(wait_s + 0.01, abs=0.02)
    assert reading.flags == ("no_time", "no_position")


def test_many_samples_are_placed_as_each_would_be_alone():
    navigator = navigate(cart((40, -105), north, duration_s=6).events()).navigator
    samples = np.linspace(3000.5, 5000.5, 7)
    together = navigator.locate(DEVICE, samples, ARM_M)
    alone = [navigator.locate(DEVICE, samples[row : row + 1], ARM_M) for row in range(7)]
    assert together.position.tolist() == [poses.position[0].tolist() for poses in alone]
    assert together.time_ns == [navigator.time_of(DEVICE, sample)[0] for sample in samples]
    assert navigator.locate(DEVICE, samples[:0], ARM_M).rotation.shape == (0, 3, 3)


def test_another_instruments_port_is_not_read_as_the_receiver():
    assert navigate([SerialBytes(0, "altimeter", gga("120000") * 2)]).results == []


def test_any_source_can_feed_the_track_and_its_history_is_bounded():
    track = Track(PoseSettings())
    for number in range(20_000):
        track.append(Node(number * 10**8, number * 0.1, 5.0, 2.0, 0.01, heading_rad=math.pi / 2))
    assert track.pose(19_000 * 10**8 + 10**7, 0, (0, 1, 0)).position == pytest.approx((1901.01, 5, 2))
    assert track.pose(10**9, 0, (0, 1, 0)).flags == ("no_position",)


def test_zones_cover_the_globe():
    places = [(0, -180), (-0.1, 180), (51, 5.99), (51, 6), (85, 0), (-81, 0)]
    assert [utm_epsg(*place) for place in places] == [32601, 32701, 32631, 32632, 32661, 32761]


@pytest.mark.parametrize(
    ("epsg", "cause"),
    [(4326, "not a grid"), (2053, "axes"), (7, "not a known")],
)
def test_a_grid_that_is_not_east_and_north_is_refused(epsg, cause):
    with pytest.raises(ValueError, match=cause):
        PoseSettings(epsg=epsg)
