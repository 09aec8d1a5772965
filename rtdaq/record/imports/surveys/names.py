"""What the columns of a survey's table are called, by instruments' software and by people."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from rtdaq.files.table import name_key

MOST_SENSORS = 16
PAIRS = (("longitude", "latitude"), ("easting", "northing"), ("x", "y"))
METRES = {"": 1.0, "m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "usft": 1200 / 3937}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}

# For each of our names, the others' in order of preference.
_NAMES = {
    "latitude": "latitude lat gpslat gpslatitude gnsslat latwgs84 latitudewgs84 wgs84lat latdd breite latitud",
    "longitude": "longitude lon long lng gpslon gpslong gpslongitude gnsslon lonwgs84 longwgs84 longitudewgs84 "
    "wgs84lon londd longdd länge laenge longitud",
    "easting": "easting eastings east utme utmeast utmeasting utmx xutm eutm eastingutm rechtswert ostwert e",
    "northing": "northing northings north utmn utmnorth utmnorthing utmy yutm nutm northingutm hochwert nordwert n",
    "x": "x localx xlocal gridx xgrid xpos posx xcoord xcoordinate",
    "y": "y localy ylocal gridy ygrid ypos posy ycoord ycoordinate",
    "time": "datetime datetimeutc utcdatetime timeutc utctime utc time timestamp gpstime timegps gpsutc gnsstime "
    "unixtime unix epoch epochtime localtime timeofday hhmmss elapsed elapsedtime seconds secs sec t zeit uhrzeit "
    "heure hora",
    "date": "date dateutc utcdate gpsdate mmddyyyy ddmmyyyy yyyymmdd datum fecha",
    "height": "heightagl altitudeagl altagl agl heightaboveground sensorheight radaralt radalt laser height",
    "up": "up ellipsoidheight ellipsoidalheight altitude alt gpsalt gpsaltitude gpsheight gpsz elevation elev z",
    # MagArrow's name for the geoid's height above the ellipsoid.
    "separation": "geoidseparation geoidsep heightoverellipsoid",
    "quality": "fixquality gpsquality gpsqual ggaquality",
    "valid": "magvalid mag1valid valid",
    "line": "line lineno linenumber linenum lineid linename profile traverse transect linie profil",
    "sensor": "sensor sensorid sensorno",
}
_FIELDS = (
    "field totalfield tmi mag magraw rawmag tmiraw rawtmi totalmagneticfield totalmagneticintensity totalintensity "
    "magneticfield magfield magtotal totalmag tmf tf btotal btot reading rdg nt magnetometer magnetic magnetics "
    "fieldstrength intensity total f b sensor s value totalfeld feld totalfieldanomaly anomaly"
)
_PLACES = "top|upper|left|front|bottom|bot|lower|right|rear|back"
_UNITS = {unit: unit for unit in (*METRES, *SECONDS, "nt", "ut", "mt", "pt", "gauss", "deg", "dd") if unit}
_UNITS |= {"feet": "ft", "ftus": "usft", "metres": "m", "meters": "m", "sec": "s", "seconds": "s", "hours": "h"}
_UNITS |= {"hr": "h", "gamma": "nt", "gammas": "nt", "degrees": "deg", "°": "deg", "μt": "ut", "μs": "us"}
_BRACKETS = re.compile(r"[(\[{](.*?)[)\]}]")
_SUFFIX = re.compile(r"(.+?)(?:[\s_/.,]+(?:in[\s_])?([^\s_/.,]+)|(nT))")


class Name(NamedTuple):
    key: str
    unit: str

    @classmethod
    def of(cls, text: str) -> "Name":
        unit = name_key(found[1]) if (found := _BRACKETS.search(text)) else ""
        text = _BRACKETS.sub("", text).strip(" /%#_") or unit
        if not unit and (found := _SUFFIX.fullmatch(text)) and name_key(found[2] or found[3]) in _UNITS:
            text, unit = found[1], name_key(found[2] or found[3])
        if re.fullmatch(rf"\d\d?|{_PLACES}", unit):
            text, unit = text + unit, ""
        return cls(re.sub(r"\W", "", name_key(text)), _UNITS.get(unit, unit))


def columns_named(ours: str, names: Sequence[Name]) -> list[int]:
    """The columns that may be `ours`, the likeliest first."""
    keys = [name.key if name.unit not in ("nt", "ut", "°c", "degc") else "" for name in names]
    return [index for wanted in _NAMES[ours].split() for index, key in enumerate(keys) if key == wanted]


def field_columns(names: Sequence[Name]) -> list[list[int]]:
    """Each set of columns that may be the sensors' total fields, such as mag1 and mag2, the likeliest first."""
    sets = [_numbered(f"(?:{stem})", names) for stem in _FIELDS.split()]
    # A bare `sensor` numbers the sensor of its row.
    sets = [[index for index in found if names[index].key != "sensor"] for found in sets]
    stems = "|".join(_FIELDS.split())
    placed = re.compile(f"(?:{stems})?(?:{_PLACES})(?:{stems})?")
    sets.append([index for index, name in enumerate(names) if placed.fullmatch(name.key)])
    return [found for found in sets if found]


def hints_at_field(name: Name) -> bool:
    """Such as MAG_COR, or any name in nT that is not one axis."""
    return (name.unit == "nt" or bool(re.search("mag|tmi|field|tf", name.key))) and name.key[-1:] not in "xyz"


def height_columns(names: Sequence[Name]) -> list[int]:
    """One for each sensor, if the table has that."""
    return _numbered("height", names)


def axis_columns(names: Sequence[Name]) -> list[list[int]]:
    """The three columns of each three-axis sensor, such as MagDrone's B1x, B1y and B1z."""
    keys = [name.key for name in names]
    stems = [key[:-1] for key in keys if re.fullmatch(r"(b|mag)\d*x", key)]
    return [[keys.index(stem + axis) for axis in "xyz"] for stem in stems if {stem + "y", stem + "z"} <= set(keys)]


def known(names: Sequence[Name]) -> int:
    """How many of our names a header has."""
    return sum(bool(columns_named(ours, names)) for ours in _NAMES) + bool(field_columns(names) or axis_columns(names))


def _numbered(stem: str, names: Sequence[Name]) -> list[int]:
    pattern = re.compile(rf"{stem}(?:(\d\d?)(?:data)?)?")
    found = [(int(match[1] or 0), index) for index, name in enumerate(names) if (match := pattern.fullmatch(name.key))]
    first = dict(reversed(found))
    return [first[number] for number in sorted(first) if number or 1 not in first]
