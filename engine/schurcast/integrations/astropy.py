"""Importing this adds two methods to astropy's `LombScargle`.

`method="schurcast"` fits one term. astropy hands `nterms` only to a method whose name ends in
"chi2", so `method="schurcast_chi2"` fits any number. `method_kwds` may hold `given`, `backend` and
`threads`.
"""

from typing import Any

from astropy.timeseries.periodograms.lombscargle.implementations import main

from ..backend import Floats, to_host
from ..errors import InputError
from ..spectral.scanning import scan


def lombscargle(
    t: Any,
    y: Any,
    dy: Any,
    *,
    frequency: Any,
    fit_mean: bool = True,
    center_data: bool = True,
    **settings: Any,
) -> Floats:
    """With the mean fitted, `center_data` changes nothing."""
    if not fit_mean:
        raise InputError(
            "schurcast always fits the mean; use fit_mean=True, or one of astropy's methods."
        )
    return to_host(scan(t, y, dy, frequency=frequency, **settings).power)


main.METHODS.update(schurcast=lombscargle, schurcast_chi2=lombscargle)
