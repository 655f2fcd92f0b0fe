"""The usual names of ids, values, errors and bands, and the layouts of well-known surveys.

A name is a `Table.keys` entry: its words in lower case, joined by underscores.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from schurcast.reading.table import Table

# Where a table has several of these, the earlier one counts.
_THINGS = ("diaobject", "source", "star", "series", "item", "target", "obj", "tic", "kep")
IDS = (
    *("unique_id", "id", "objectid", "object_id", "oid"),
    *(f"{thing}{joint}id" for thing in _THINGS for joint in ("", "_")),
    *("series", "star", "object", "target", "ticker", "tic", "kic", "epic", "name"),
    *("star_name", "object_name", "target_name", "healpix_29"),
)
VALUES = ("y", "value", "values", "obs_value", "flux", "mag", "magnitude", "magpsf", "rv")
BRIGHTNESS = ("flux", "mag", "magnitude", "magpsf")
BANDS = (
    *("band", "filter", "filtercode", "filterid", "filter_id", "fid", "passband", "bandpass"),
    *("flt", "filt", "instrument", "inst", "telescope", "tel", "observatory"),
)
# The columns that the parts of a table get from where they are stored.
FILE = "file"
FOLDER = "folder"
SAMPLE_TIMES = ("ds", "t", "time", "hmjd", "mjd", "hjd", "bjd", "jd", "midpointmjdtai")
ERROR = re.compile(r"dy|sig|sd|std|se|e_[^_]+|.*(err|error|errors|unc|uncertainty|sigma)(_.+)?")
FLAG_WORDS = {"flag", "flags", "quality", "qc"}
DATE_WORDS = {"decimal", "date", "time", "year"}
# The cells of a column of photometric filters, whatever its name: g, zr, Ks, BP, W1.
FILTER = re.compile(r"(z|ztf_?|sdss_?|lsst_?)?[ugrizy]'?|[UBVRIJHKYG][cs]?|[BR]P|W[1-4]|[NF]UV")


class KnownSource(NamedTuple):
    name: str
    signature: tuple[str, ...]  # the columns by which it is recognised
    times: tuple[str, ...]  # best first
    errors_of_values: dict[str, str]  # best first
    bands: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    bad_bits: int = -1  # of the flags; a flag of text is bad if it is "true" or "B"
    unit: str | None = "d"
    has_default_value: bool = True
    epoch: int | None = None  # the Julian date from which a mission's FITS files count
    position: tuple[str, ...] = ()  # in degrees: ids at one place are one star


_ZTF_BAD_BITS = 1 << 15  # clouds or the moon
_MISSION_FLUXES = {"flux": "flux_err", "pdcsap_flux": "pdcsap_flux_err", "sap_flux": "sap_flux_err"}
_QUALITY = ("quality", "sap_quality")
_KEPLER_BAD_BITS, _TESS_BAD_BITS = 1130799, 17087  # lightkurve's default masks
_VELOCITY_TIMES = ("time", "bjd", "jdb", "rjd", "jd", "hjd", "mjd")
_INSTRUMENTS = ("tel", "ins_name", "instrument", "inst")
VELOCITIES = "radial velocities"

KNOWN_SOURCES = (
    KnownSource(
        "ZTF",
        ("catflags", "mag"),
        ("hjd", "hmjd", "mjd"),
        {"mag": "magerr"},
        ("filtercode", "filterid", "filter", "band"),
        ("catflags",),
        _ZTF_BAD_BITS,
        position=("ra", "dec"),
    ),
    KnownSource(
        "ZTF alerts",
        ("magpsf", "sigmapsf"),
        ("jd", "mjd"),
        {"magpsf": "sigmapsf"},
        ("fid", "filter"),
    ),
    KnownSource(
        "ZTF forced photometry",
        ("forcediffimflux",),
        ("jd",),
        {"forcediffimflux": "forcediffimfluxunc"},
        ("filter",),
    ),
    KnownSource(
        "Rubin", ("midpointmjdtai", "psfflux"), ("midpointmjdtai",), {"psfflux": "psffluxerr"}
    ),
    KnownSource("ATLAS", ("ujy", "dujy"), ("mjd",), {"ujy": "dujy", "m": "dm"}, ("f",), ("err",)),
    KnownSource(
        "ASAS-SN",
        ("camera", "fwhm", "limit"),
        ("hjd", "jd"),
        {"mag": "mag_err", "flux_mjy": "flux_err", "flux": "flux_err"},
        ("filter", "phot_filter"),
        ("quality",),
    ),
    KnownSource(
        "Gaia",
        ("transit_id", "flux_error"),
        ("time",),
        {"flux": "flux_error"},
        ("band",),
        ("rejected_by_variability", "rejected_by_photometry"),
    ),
    KnownSource(
        "Gaia",
        ("g_transit_time",),
        ("g_transit_time",),
        {"g_transit_flux": "g_transit_flux_error"},
        (),
        ("variability_flag_g_reject",),
    ),
    KnownSource(
        "AAVSO", ("jd", "magnitude", "band"), ("jd",), {"magnitude": "uncertainty"}, ("band",)
    ),
    KnownSource(
        "Kepler or K2",
        ("time", "sap_quality"),
        ("time",),
        _MISSION_FLUXES,
        (),
        _QUALITY,
        _KEPLER_BAD_BITS,
        epoch=2454833,
    ),
    KnownSource(
        "TESS",
        ("time", "quality", "pdcsap_flux"),
        ("time",),
        _MISSION_FLUXES,
        (),
        _QUALITY,
        _TESS_BAD_BITS,
        epoch=2457000,
    ),
    *(
        KnownSource(VELOCITIES, (value, error), _VELOCITY_TIMES, {value: error}, _INSTRUMENTS)
        for value, error in (
            ("mnvel", "errvel"),
            ("vrad", "svrad"),
            ("rv", "erv"),
            ("rv", "e_rv"),
            ("rv", "rv_err"),
            ("rv", "error"),
            ("vel", "errvel"),
        )
    ),
    KnownSource(
        "a PBO position file",
        ("yyyymmdd", "dn", "de", "du"),
        (),
        {"du": "su", "dn": "sn", "de": "se", "x": "sx", "y": "sy", "z": "sz"},
        has_default_value=False,
    ),
    KnownSource(
        "a tenv3 position file",
        ("yymmmdd", "mjd", "up_m"),
        ("mjd",),
        {"up_m": "sig_u_m", "north_m": "sig_n_m", "east_m": "sig_e_m"},
        has_default_value=False,
    ),
    KnownSource(
        "BODC sea levels",
        ("cycle", "date", "residual"),
        (),
        dict.fromkeys(("aslvbg02", "aslvtd02", "aslvzz01", "aslvbg01", "aslvtd01"), ""),
    ),
)
_UNKNOWN = KnownSource("", (), (), {}, unit=None, has_default_value=False)


def known_source(table: Table) -> KnownSource:
    return recognise(tuple(table.keys), table.mission_epoch)


@lru_cache
def recognise(names: tuple[str, ...], epoch: float | None) -> KnownSource:
    """A source without a name if the columns are no known one's."""
    by_epoch = (source for source in KNOWN_SOURCES if epoch is not None and source.epoch == epoch)
    by_names = (source for source in KNOWN_SOURCES if set(source.signature) <= set(names))
    return next(by_epoch, None) or next(by_names, _UNKNOWN)
