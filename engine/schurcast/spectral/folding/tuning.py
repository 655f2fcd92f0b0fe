"""The constants of `find_periods` that `python -m bench.periods tune` chooses."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Added in quadrature to the errors, in units of a band's scatter, so that no point rules the
    # fit.
    error_floor: float = 0.2
    # A band's scatter is shrunk toward the others' as if they had this many samples in it.
    shrinkage: float = 3.0
    # Divides the log evidence, because real stars keep to no model exactly.
    temperature: float = 1.3
    # The prior probability of the shapes with two similar minima per period.
    two_minima: float = 0.1


DEFAULTS = Tuning()
