"""The text that a receiver sends for one epoch."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from operator import xor
from typing import NamedTuple


class Quality(NamedTuple):
    gga: int
    ggk: int
    avr: int
    ksxt: int
    mode: str
    noise: float  # Times that of an RTK-fixed position.


QUALITIES = {
    "fixed": Quality(4, 3, 3, 3, "R", 1),
    "float": Quality(5, 2, 2, 2, "F", 25),
    "dgps": Quality(2, 4, 4, 1, "D", 75),
    "single": Quality(1, 1, 1, 1, "A", 200),
    "none": Quality(0, 0, 0, 0, "N", 0),
}


@dataclass(frozen=True)
class Epoch:
    utc: datetime
    quality: Quality
    latitude: float
    longitude: float
    height_m: float  # Above the ellipsoid.
    geoid_m: float
    sigma_m: float  # Of easting and of northing.
    sigma_up_m: float
    speed_m_per_s: float
    course_deg: float  # This and the heading are from true north.
    heading_deg: float
    pitch_deg: float
    roll_deg: float
    sigma_deg: float
    correction_age_s: float = 1.0
    decimals: int = 8  # Of a minute.

    @property
    def time(self) -> str:
        utc = self.utc
        fraction = f"{utc.microsecond // 1000:03d}".removesuffix("0")
        return f"{utc.hour:02d}{utc.minute:02d}{utc.second:02d}.{fraction}"

    @property
    def place(self) -> str:
        return f"{_angle(self.latitude, 2, self.decimals, 'NS')},{_angle(self.longitude, 3, self.decimals, 'EW')}"

    @property
    def age(self) -> str:
        return "" if self.quality.mode == "A" else f"{self.correction_age_s:.1f}"

    @property
    def corrections(self) -> str:
        return f"{self.age},{'0001' if self.age else ''}"


def sentence(name: str, epoch: Epoch) -> bytes:
    fixed, unfixed = _FORMATS[name]
    body = (fixed if epoch.quality.gga else unfixed)(epoch).encode()
    return b"$%s*%02X\r\n" % (body, reduce(xor, body))


def _angle(degrees: float, digits: int, decimals: int, letters: str) -> str:
    # Rounded as a whole, so that minutes never read 60.
    whole, rest = divmod(round(abs(degrees) * (60 * 10**decimals)), 60 * 10**decimals)
    return f"{whole:0{digits}d}{rest / 10**decimals:0{decimals + 3}.{decimals}f},{letters[int(degrees < 0)]}"


def _bearing(degrees: float) -> str:
    return f"{round(degrees, 3) % 360:.3f}"


def _gga(e: Epoch) -> str:
    heights = f"{e.height_m - e.geoid_m:.3f},M,{e.geoid_m:.3f},M"
    return f"GNGGA,{e.time},{e.place},{e.quality.gga},14,0.8,{heights},{e.corrections}"


def _rmc(e: Epoch) -> str:
    knots = e.speed_m_per_s * 3600 / 1852
    return f"GNRMC,{e.time},A,{e.place},{knots:.3f},{_bearing(e.course_deg)},{e.utc:%d%m%y},,,{e.quality.mode}"


def _zda(e: Epoch) -> str:
    return f"GNZDA,{e.time},{e.utc:%d,%m,%Y},00,00"


def _gst(e: Epoch) -> str:
    sigma = f"{e.sigma_m:.4f}"
    return f"GNGST,{e.time},{sigma},{sigma},{sigma},0.0,{sigma},{sigma},{e.sigma_up_m:.4f}"


def _ggk(e: Epoch) -> str:
    return f"PTNL,GGK,{e.time},{e.utc:%m%d%y},{e.place},{e.quality.ggk},14,1.5,EHT{e.height_m:.3f},M"


def _avr(e: Epoch) -> str:
    angles = f"+{_bearing(e.heading_deg)},Yaw,{e.pitch_deg:+.4f},Tilt,{e.roll_deg:+.4f},Roll"
    return f"PTNL,AVR,{e.time},{angles},1.000,{e.quality.avr},1.5,14"


def _pashr(e: Epoch) -> str:
    angles = f"{_bearing(e.heading_deg)},T,{e.roll_deg:+.3f},{e.pitch_deg:+.3f},+0.00"
    sigma = f"{e.sigma_deg:.3f}"
    return f"PASHR,{e.time},{angles},{sigma},{sigma},{sigma},{2 if e.quality.mode == 'R' else 1},1"


def _gns(e: Epoch) -> str:
    heights = f"{e.height_m - e.geoid_m:.3f},{e.geoid_m:.3f}"
    return f"GNGNS,{e.time},{e.place},{e.quality.mode * 2}NN,14,0.8,{heights},{e.corrections},V"


def _hpr(e: Epoch) -> str:
    return f"GNHPR,{e.time},{_bearing(e.heading_deg)},{e.pitch_deg:06.2f},000.00,{e.quality.gga},14,0.00,0999"


def _psat(e: Epoch) -> str:
    return f"PSAT,HPR,{e.time},{_bearing(e.heading_deg)},{e.pitch_deg:.2f},{e.roll_deg:.2f},N"


def _hrp(e: Epoch) -> str:
    angles, sigma = f"{_bearing(e.heading_deg)},,{e.pitch_deg:.3f}", f"{e.sigma_deg:.3f}"
    return f"PSSN,HRP,{e.time},{e.utc:%d%m%y},{angles},{sigma},,{sigma},14,{2 if e.quality.mode == 'R' else 1},11.0,E"


def _ksxt(e: Epoch) -> str:
    place = f"{e.longitude:.{e.decimals}f},{e.latitude:.{e.decimals}f},{e.height_m - e.geoid_m:.4f}"
    motion = f"{_bearing(e.heading_deg)},{e.pitch_deg:.2f},{_bearing(e.course_deg)},{3.6 * e.speed_m_per_s:.3f}"
    return f"KSXT,{e.utc:%Y%m%d}{e.time},{place},{motion},,{e.quality.ksxt},{e.quality.ksxt},14,14,,,,,,,,"


def _guidance(e: Epoch) -> str:
    knots = e.speed_m_per_s * 3600 / 1852
    return f"{e.time},{e.place},{e.quality.gga},14,0.8,{e.height_m - e.geoid_m:.3f},{e.age},{knots:.2f}"


def _paogi(e: Epoch) -> str:
    return f"PAOGI,{_guidance(e)},{_bearing(e.heading_deg)},{e.roll_deg:.2f},,"


def _panda(e: Epoch) -> str:
    tenths = round(10 * e.heading_deg) % 3600, round(10 * e.roll_deg), round(10 * e.pitch_deg)
    return f"PANDA,{_guidance(e)},{','.join(map(str, tenths))},0"


# With a fix, and without one.
_FORMATS: dict[str, tuple[Callable[[Epoch], str], Callable[[Epoch], str]]] = {
    "gga": (_gga, lambda e: f"GNGGA,{e.time},,,,,0,00,,,M,,M,,"),
    "rmc": (_rmc, lambda e: f"GNRMC,{e.time},V,,,,,,,{e.utc:%d%m%y},,,N"),
    "zda": (_zda, _zda),
    "gst": (_gst, lambda e: f"GNGST,{e.time},,,,,,,"),
    "hdt": (lambda e: f"GNHDT,{_bearing(e.heading_deg)},T", lambda e: "GNHDT,,T"),
    "ths": (lambda e: f"GNTHS,{_bearing(e.heading_deg)},A", lambda e: "GNTHS,,V"),
    "ggk": (_ggk, lambda e: f"PTNL,GGK,{e.time},{e.utc:%m%d%y},,,,,0,00,,,M"),
    "avr": (_avr, lambda e: f"PTNL,AVR,{e.time},,Yaw,,Tilt,,Roll,,0,,0"),
    "pashr": (_pashr, lambda e: f"PASHR,{e.time},,T,,,,,,,0,0"),
    "gns": (_gns, lambda e: f"GNGNS,{e.time},,,,,NNNN,00,,,,,,V"),
    "hpr": (_hpr, lambda e: f"GNHPR,{e.time},000.00,000.00,000.00,0,00,0.00,0000"),
    "psat": (_psat, lambda e: f"PSAT,HPR,{e.time},,,,N"),
    "hrp": (_hrp, lambda e: f"PSSN,HRP,{e.time},{e.utc:%d%m%y},,,,,,,00,0,,"),
    "ksxt": (_ksxt, lambda e: f"KSXT,{e.utc:%Y%m%d}{e.time},0.0,0.0,0.0,0.00,0.00,0.00,0.000,,0,0,0,0,,,,,,,,"),
    "paogi": (_paogi, lambda e: f"PAOGI,{e.time},,,,,0,00,,,,,,,,"),
    "panda": (_panda, lambda e: f"PANDA,{e.time},,,,,0,00,,,,,65535,0,0,0"),
}
SENTENCES = tuple(_FORMATS)
