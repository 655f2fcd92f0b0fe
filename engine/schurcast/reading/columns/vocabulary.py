"""The words by which a header tells times, their units and sample rates. All are in lower case."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from schurcast.reading.table import key_of


class DatePart(NamedTuple):
    names: set[str]
    least: int
    most: int


QUARTER_NAMES = {"quarter", "qtr", "q"}
DATE_PARTS = {
    "year": DatePart({"year", "yr", "yyyy", "jahr"}, 1000, 2999),
    "month": DatePart({"month", "mo", "mon", "mm", "monat", "period", *QUARTER_NAMES}, 1, 12),
    "day": DatePart({"day", "dy", "dd", "tag"}, 1, 31),
    "hour": DatePart({"hour", "hr", "hh"}, 0, 24),
    "minute": DatePart({"minute", "min", "mi", "mn"}, 0, 59),
    "second": DatePart({"second", "sec", "ss"}, 0, 60),
}
WEEK = DatePart(
    {"week", "wk", "ww", "kw", "woche", "isoweek", "epiweek", "yearweek", "yyyyww", "weekofyear"},
    0,
    53,
)
CALENDAR_WORDS = {"iso", "mmwr", "epi", "calendar", "number", "num", "no", "nr"}  # "ISO week no."
PACKED_DAY_NAMES = ("yyyymmdd",)
PACKED_CLOCK_NAMES = ("hhmmss", "hhmm")
SERIAL_DATE_NAMES = {"date", "datum", "month", "datetime"}  # in which a spreadsheet counts days
START_WORDS = {"min", "start"}  # of an exposure or a bin
END_WORDS = {"max", "stop", "end"}

_JULIAN_DAYS = {"jd", "jdb", "rjd", "hmjd", "mjd", "bjd", "hjd", "bkjd", "btjd"}
CIRCADIAN_HOURS = {"zt", "ct"}  # zeitgeber time and circadian time
# The words of each unit that name a time by themselves, as a column "seconds" does.
_UNIT_NAMES = {
    "d": {"day", "days", *_JULIAN_DAYS},
    "s": {"sec", "second", "seconds", "unix", "timestamp"},
    "ms": {"millis", "milliseconds", "msec"},
    "us": {"micros", "microseconds"},
    "min": {"minute", "minutes"},
    "h": {"hour", "hours", *CIRCADIAN_HOURS},
    "yr": {"yr", "year", "years"},
    "kyr": {"kyr", "kyrs", "kyrbp"},
    "Myr": {"myr", "myrs"},
}
# These mean other things too: a minimum, a heart rate, milliamperes.
_UNIT_SYMBOLS = {
    "d": {"d"},
    "s": {"s", "secs"},
    "ms": {"ms"},
    "us": {"us", "\u00b5s", "\u03bcs"},
    "min": {"min", "mins"},
    "h": {"h", "hr", "hrs"},
    "yr": {"yrs", "yrbp"},
    "kyr": {"ka", "ky", "kabp", "kya"},
    "Myr": {"ma", "mya"},
}
UNIT_OF_WORD = {
    word: unit
    for words in (_UNIT_NAMES, _UNIT_SYMBOLS)
    for unit, spellings in words.items()
    for word in spellings
}

TIME_NAMES = {"t", "ds", "time", "times", "date", "datetime", "month", "week", "quarter"}
TIME_NAMES |= set().union(*_UNIT_NAMES.values()) - CIRCADIAN_HOURS
# These often mean something else, so their values must be in order too.
WEAK_TEXT_TIME_NAMES = {"x", "period", "epoch", "elapsed"}  # for a column of text too
WEAK_TIME_NAMES = {"age", *WEAK_TEXT_TIME_NAMES, *WEEK.names, *CIRCADIAN_HOURS}
AGE_NAME = "age"  # is no weak name beside a unit of time
DEPTH_NAMES = {"depth", "mbsf", "mcd"}  # along a core, which is dated by its ages
ROW_NUMBER_NAMES = {"", "index", "rownames", "row", "unnamed", "n", "no", "nr"}
# The variables of a MAT file, without their underscores.
SAMPLE_TIME_NAMES = {"t", "time"}
RATE_NAMES = {"fs", "sr", "rate", "srate", "fsample", "samplerate", "samplingrate", "samprate"}
RATE_NAMES |= {"samplingfrequency", "samplefrequency", "samplingfreq", "samplefreq"}

# What stands before the number in a header of times: T0, day_7, or the X that R puts before digits.
TIME_PREFIXES = {"t", "tp", "time", "timepoint", "x", "d", "h", "w", "week", "wk", "month"}
REPLICATE = re.compile(r"(r|rep|repl|replicate|s|n)? ?\d*|[a-z]")

# A line with these is a header, where several could be.
HEADER_WORDS = {"date", "time", "month", "year", "t", "ds", "y", "value", "id", "flux", "mag"}
# A first column with these words holds the names of series.
SERIES_WORDS = {"id", "name", "series", "store", "shop", "item", "sku"}
TOTAL_NAMES = {"total", "totals", "grand total", "sum"}  # of a spreadsheet's last row
# A cell of these words alone, before a row of numbers, is the corner of a header.
CORNER_WORDS = {
    *("id", "ids", "unique", "name", "series", "ref", "feature", "time", "timepoint"),
    *("gene", "genes", "geneid", "genename", "symbol", "probe", "probeset", "set", "cycid"),
    *("transcript", "protein", "metabolite"),
    *UNIT_OF_WORD.keys() - {"d", "s", "h", "us", "ma", "ms", "ky", "ct"},
}


def words_of(name: str) -> list[str]:
    return [word for word in key_of(name).split("_") if word]


def unit_among(words: Iterable[str]) -> str | None:
    """The last that is named, as in "timestamp_ms"."""
    return next((UNIT_OF_WORD[word] for word in reversed([*words]) if word in UNIT_OF_WORD), None)


def bracketed_unit(name: str) -> str | None:
    """The unit of time in a name such as "Age [yr BP]". A speed in (m/s) has none."""
    found = re.search(r"[\[(]([^/]*)[\])]", name)
    return unit_among(words_of(found[1])) if found and "mA" not in found[1] else None
