"""A made-up MagArrow log of any length."""

import math
from pathlib import Path

import numpy as np
import pynmea2

HOUR_S, RATE_HZ = 3600, 1000

_HEADER = (
    "Counter,Date,Time,Latitude,Longitude,Mag, MagValid,CompassX, CompassY, CompassZ,  GyroscopeX, GyroscopeY, "
    "GyroscopeZ, AccelerometerX, AccelerometerY, AccelerometerZ,ImuTemperature,Track,LocationSource,Hdop,FixQuality, "
    "SatellitesUsed, Altitude,HeightOverEllipsoid,SpeedOverGround,MagneticVariation,VariationDirection,ModeIndicator,"
    "GgaSentence,RmcSentence,EventCode,EventInfo,EventDataLength,EventData\n"
)
# The other sensors take turns, and most cells are empty.
_MOTION = (
    ",,,,,,,,,",
    ",,,,,,-0.01250, -0.00410, 1.00220,30.500",
    ",,,-0.500,0.750,-0.250,,,,30.500",
    " 17000, 900, 47000,,,,,,,",
)
_LATITUDE, _LONGITUDE, _FIELD_NT = 52.0, 10.0, 49_600.0
_SPEED_M_S, _LINE_M, _SPACING_M = 5.0, 300.0, 3.0


def write_magarrow(path: Path, seconds: int = HOUR_S) -> None:
    """Lines flown north and south from 10:00 UTC, over a bump in the field every 40 m. An hour is 3.6 million rows."""
    random = np.random.default_rng(0)
    with path.open("w", encoding="ascii") as file:
        file.write(_HEADER)
        for second in range(seconds):
            line, along = np.divmod((second + np.arange(RATE_HZ) / RATE_HZ) * _SPEED_M_S, _LINE_M)
            north = np.where(line % 2, _LINE_M - along, along)
            east = _SPACING_M * (line + np.clip((along - _LINE_M) / _SPACING_M + 1, 0, 1))
            bumps = 80 / (1 + ((east % 40 - 20) ** 2 + (north % 40 - 20) ** 2) / 9) ** 1.5
            field = _FIELD_NT + bumps + random.normal(0, 0.2, RATE_HZ)
            latitude = _LATITUDE + north / 111_267
            longitude = _LONGITUDE + east / (111_550 * math.cos(math.radians(_LATITUDE)))
            clock = f"{10 + second // 3600:02d}:{second // 60 % 60:02d}:{second % 60:02d}"
            fix = _fix(clock, latitude[0], longitude[0])
            file.writelines(
                f"{second * RATE_HZ + row},2026/05/01,{clock}.{row:03d},{y:.8f},{x:.8f},{nt:.5f}, 1,{_MOTION[row % 4]},"
                f"0.0,{'I,,,,,,,,,,' if row else fix},,,,,,\n"
                for row, (y, x, nt) in enumerate(
                    zip(latitude.tolist(), longitude.tolist(), field.tolist(), strict=True)
                )
            )


def _fix(clock: str, latitude: float, longitude: float) -> str:
    when = clock.replace(":", "") + ".000"
    place = f"{int(latitude):02d}{latitude % 1 * 60:09.6f}", "N", f"{int(longitude):03d}{longitude % 1 * 60:09.6f}", "E"
    gga = pynmea2.GGA("GN", "GGA", (when, *place, "2", "12", "0.80", "103.000", "M", "45.000", "M", "", ""))
    rmc = pynmea2.RMC("GN", "RMC", (when, "A", *place, "9.72", "0.00", "010526", "", "", "D"))
    return f'G,0.800,2,12, 103.00,45.00,9.720,0.000,0,D,"{gga}","{rmc}"'
