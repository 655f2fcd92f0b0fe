"""Importing this adds two methods to astropy's `LombScargle`.

`method="schurcast"` fits one term. astropy hands `nterms` only to a method whose name ends in
"chi2", so `method="schurcast_chi2"` fits any number. `method_kwds` may hold `given`, `backend` and
`threads`.
"""

from typing import TypedDict, Unpack

from astropy.timeseries.periodograms.lombscargle.implementations import main
from numpy.typing import ArrayLike

from schurcast.backend import to_host
from schurcast.errors import InputError
from schurcast.spectral.core.regressors import Given
from schurcast.spectral.scan import scan
from schurcast.types import BackendName, Floats, Normalization


class ScanSettings(TypedDict, total=False):
    """The arguments of `schurcast.scan` that astropy may pass on."""

    nterms: int
    normalization: Normalization
    given: Given
    backend: BackendName
    threads: int


def lombscargle(
    t: ArrayLike,
    y: ArrayLike,
    dy: ArrayLike | None,
    *,
    frequency: ArrayLike,
    fit_mean: bool = True,
    center_data: bool = True,
    **settings: Unpack[ScanSettings],
) -> Floats:
    """What astropy calls. With the mean fitted, `center_data` changes nothing."""
    if not fit_mean:
        raise InputError(
            "schurcast always fits the mean; use fit_mean=True, or one of astropy's methods."
        )
    return to_host(scan(t, y, dy, frequency=frequency, **settings).power)


main.METHODS.update(schurcast=lombscargle, schurcast_chi2=lombscargle)
