import datetime
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.clock_scenarios import START, Scenario, gga, sentence
from rtdaq.events import SerialBytes
from rtdaq.publish.wire import pack
from rtdaq.timing.nmea import SentenceReader
from tests.timing.runs import fixes, navigate

BODIES = [
    "GPGGA,120000.00,4000.0,N,10500.0,W,4,12,0.8,120.0,M,-20.0,M,1,1",
    "GPRMC,120000.10,A,4000.0,S,10500.0,E,0.0,0.0,040526,,,R",
    "PTNL,GGK,235960.00,050426,4000.0,N,10500.0,W,3,09,1.9,EHT150.790,M",
    "GNLLQ,120000.30,051326,500000.1,M,4000000.2,M,3,15,0.011,3.14,M",
    "GNZDA,120000.00,04,05,2026,00,00",
    "GNGST,120000.00,0.003,0.054,0.044,139.7,0.03,0.04,0.070",
    "PASHR,120000.000,179.885,T,-0.624,0.245,,0.029,0.029,0.502,2,1",
    "PTNL,AVR,120000.20,+52.1531,Yaw,-0.0806,Tilt,+1.5,Roll,1.5,3,1.4,16",
    "HEHDT,12.5,T",
    "GNTHS,244.28,A",
    "GNHPR,120000.00,12.50,-03.25,000.00,4,21,0.00,0999",
    "PSAT,HPR,120000.00,12.50,-3.25,1.5,N",
    "PSSN,HRP,120000.00,040526,12.500,1.500,-3.250,0.2,0.4,0.4,18,4,2.1,E",
    "KSXT,20260504120000.00,-105.00000000,40.00000000,120.0,12.50,-3.25,13.1,2.0,0.00,3,3,20,22,,,,0.4,1.9,0.0,,",
    "PAOGI,120000.00,4000.0000000,N,10500.0000000,W,4,12,0.7,120.0,2.0,1.1,12.5,1.5,-3.25,0",
    "PANDA,120000.00,4000.0000000,N,10500.0000000,W,4,12,0.7,120.0,2.0,1.1,125,15,-32,0",
    "GNGNS,120000.00,4000.0000000,N,10500.0000000,W,NFRN,19,0.7,120.0,-20.0,2.0,0001,V",
    "PTNL,PJK,120000.00,050426,+2200.250,N,-310.500,E,3,11,1.8,EHT+100.000,M",
]


def read(body):
    return next(SentenceReader().feed(sentence(body)), None)


def day(*date):
    return (datetime.date(*date) - datetime.date(1970, 1, 1)).days


def test_gga_gives_signed_degrees_and_the_ellipsoid_height():
    fix = read("BDGGA,010203,3330.0,S,07045.0,W,5,07,1.0,500.5,M,25.25,M,,")
    assert (fix.time_of_day_ns, fix.geographic, fix.height) == (3723 * 10**9, (-33.5, -70.75), 525.75)
    assert (fix.quality, fix.satellites) == ("float", 7)


@pytest.mark.parametrize("talker", ["PTNL,", "GP", "IN"])
def test_ggk_has_its_own_date_order_qualities_and_height(talker):
    fix = read(BODIES[2].replace("PTNL,", talker))
    assert fix.geographic == (40, -105)
    assert (fix.day, fix.quality, fix.height, fix.time_of_day_ns) == (day(2026, 5, 4), "fixed", 150.79, 86400 * 10**9)


@pytest.mark.parametrize(
    "body",
    [
        "GPGGA,120000.00,,,,,1,00,,,M,,M,,",
        "GPGGA,120000.00,0000.0,N,00000.0,E,1,00,,0,M,0,M,,",
        "GPGGA,235946.005,8960.000000,N,00000.000000,E,0,0,,137.000,M,13.000,M,,",
        "GPRMC,120000.00,V,4000.0,N,10500.0,W,0.0,0.0,040526,,,N",
        "GPLLK,120000.00,051326,1.0,M,2.0,M,0,09,1.8,3.0,M",
    ],
)
def test_a_void_position_is_no_fix(body):
    assert read(body).quality is None
    assert fixes(sentence(body)) == []


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("4000.0", "nan"),
        ("4000.0", "9100.0"),
        ("4000.0", "4060.0"),
        (",N", ",X"),
        ("120.0", "inf"),
        ("120000", "120060"),
    ],
)
def test_a_nonsense_field_with_a_good_checksum_is_counted_and_dropped(good, bad):
    reader = SentenceReader()
    assert list(reader.feed(sentence(BODIES[0].replace(good, bad)))) == []
    assert reader.malformed == 1


def test_a_sentence_cut_short_or_altered_is_not_read():
    whole, reader = sentence(BODIES[0]), SentenceReader()
    assert list(reader.feed(whole[:50] + b"\r\n" + whole.replace(b"4000", b"4001"))) == []
    assert reader.bad_checksums == 1


@pytest.mark.parametrize(
    ("body", "angles"),
    [
        (BODIES[6], (179.885, 0.245, -0.624)),
        (BODIES[7], (52.1531, -0.0806, 1.5)),
        (BODIES[8], (12.5, None, None)),
        (BODIES[9], (244.28, None, None)),
        ("GNTHS,244.28,V", (None, None, None)),
        (BODIES[6].replace(",2,1", ",0,1"), (None, None, None)),
        (BODIES[7].replace(",3,", ",1,"), (None, None, None)),
        (BODIES[10], (12.5, -3.25, None)),
        (BODIES[10].replace(",4,", ",5,"), (None, None, None)),
        (BODIES[11], (12.5, -3.25, 1.5)),
        (BODIES[12], (12.5, -3.25, 1.5)),
        (BODIES[12].replace(",18,4,", ",18,0,"), (None, None, None)),
        (BODIES[13], (12.5, -3.25, None)),
        (BODIES[13].replace(",3,3,", ",3,0,"), (None, None, None)),
        (BODIES[14], (12.5, -3.25, 1.5)),
        (BODIES[15], (12.5, -3.2, 1.5)),
        (BODIES[15].replace("125,15,-32", "12.5,1.5,-3.2"), (12.5, -3.2, 1.5)),
        (BODIES[15].replace("125,15,-32", "65535,0,0"), (None, None, None)),
    ],
)
def test_attitude_is_read_only_where_it_is_valid(body, angles):
    attitude = read(body)
    assert (attitude.heading_deg, attitude.pitch_deg, attitude.roll_deg) == angles


@pytest.mark.parametrize(("body", "height"), [*((body, 120) for body in BODIES[13:16]), (BODIES[16], 100)])
def test_each_position_sentence_gives_fixes_by_itself_and_flags_a_height_that_lacks_the_geoid(body, height):
    found = fixes(*(sentence(body.replace("120000.00", f"12000{second}.00")) for second in range(4)))
    said = [tuple(fix.fields[key] for key in ("latitude", "longitude", "height", "quality")) for fix in found]
    assert said == [(40, -105, height, "fixed")] * 4
    assert ("no_geoid" in found[-1].flags) == (height == 120)


def test_pjk_has_its_northing_first_and_its_month_first():
    fix = read(BODIES[17])
    assert (fix.grid, fix.day, fix.quality) == ((-310.5, 2200.25, 100), day(2026, 5, 4), "fixed")


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_ksxt_may_end_in_a_crc_of_32_bits(size):
    crc = 0
    for byte in BODIES[13].encode():
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xEDB88320 * (crc & 1)
    data, reader = f"${BODIES[13]}*{crc:08X}\r\n${BODIES[13]}*{crc ^ 1:08X}\r\n".encode(), SentenceReader()
    found = [each for at in range(0, len(data), size) for each in reader.feed(data[at : at + size])]
    assert ([each.heading_deg for each in found], reader.bad_checksums) == ([12.5], 1)


@pytest.mark.parametrize(
    ("data", "told"),
    [
        (sentence("HCHDG,98.3,0.0,E,12.6,W"), [("HCHDG", "heading")]),
        (sentence("PASHR,ATT,388816.0,12.5,1.0,2.0,0.002,0.01,0"), [("PASHR,ATT", "heading")]),
        (sentence("PXYZ,120000.00,12.5,T,0.3"), [("PXYZ", "heading")]),
        (b"#UNIHEADINGA,97,GPS,FINE;SOL_COMPUTED,NARROW_INT,1.0,12.5*0a1b2c3d\r\n", [("#UNIHEADINGA", "heading")]),
        (sentence("PUBX,00,120000.00,4000.00001,N,10500.00001,W,100.0,D3"), [("PUBX,00", "position")]),
        (sentence("PXYZ,1,40.12345678,-105.12345678,100.0"), [("PXYZ", "position")]),
        (sentence("GNGGA,120000.00,4000.00001,N,10500.00001,W,4"), [("GNGGA", "position")]),
        (sentence("GNVTG,12.5,T,,M,1.0,N,1.9,K,D") + sentence("GPGSV,1,1,01,05,40,083,46"), []),
    ],
)
def test_a_sentence_that_seems_to_matter_but_is_not_understood_is_reported_once(data, told):
    run = navigate([SerialBytes(0, "gps", bytes([byte])) for byte in data * 6])
    assert [(event["sentence"], event["holds"]) for event in run.events("unread_sentence")] == told
    assert run.navigator.health()["gps"]["unread"] == dict(told)


@pytest.mark.parametrize(
    ("text", "expected"), [("051326", day(2026, 5, 13)), ("130526", day(2026, 5, 13)), ("050426", None)]
)
def test_a_leica_date_counts_only_if_it_can_be_read_one_way(text, expected):
    assert read(BODIES[3].replace("051326", text)).day == expected


@st.composite
def mangled(draw):
    fields = draw(st.sampled_from(BODIES)).split(",")
    odd = st.sampled_from(["", "0", "-1", "nan", "1e400", "9" * 30, "9000.0", "18000.0", "000000", "235960", "311279"])
    for _ in range(draw(st.integers(0, 3))):
        fields[draw(st.integers(0, len(fields) - 1))] = draw(odd | st.text("0123456789.-,ANEW", max_size=9))
    return sentence(",".join(fields[: draw(st.integers(1, 40))]))


@given(
    st.lists(st.binary(max_size=600) | mangled() | st.sampled_from([b"$", b"$GPGGA," + b"1" * 900]), max_size=30),
    st.integers(1, 300),
)
def test_arbitrary_bytes_in_arbitrary_pieces_leave_the_next_sentence_readable(parts, size):
    data = b"".join(parts) + gga("171717.17", 12.5, 34.25)
    pieces = [data[at : at + size] for at in range(0, len(data), size)]
    reader = SentenceReader()
    assert [found for piece in pieces for found in reader.feed(piece)] == list(SentenceReader().feed(data))
    assert len(pickle.dumps(reader)) < 3000

    events = Scenario(duration_s=1, sentences=lambda *_: b"").events()
    events[5:5] = [SerialBytes(events[4].host_ns, "gps", piece) for piece in pieces]
    run = navigate(events)
    last = run.topic("gps.fix")[-1].fields
    assert (last["latitude"], last["longitude"]) == (12.5, 34.25)
    assert all(pack({"time_ns": result.time_ns, **result.fields}) for result in run.results)


def test_memory_stays_bounded_on_endless_junk_and_endless_kinds():
    reader = SentenceReader()
    for number in range(3000):
        assert not list(reader.feed(sentence(f"PX{number},{START}") + b"$GPGGA," + b"7" * 200))
    for _ in range(100):
        assert not list(reader.feed(b"8" * 10_000))
    assert len(pickle.dumps(reader)) < 3000
