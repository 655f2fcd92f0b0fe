"""The profile member's features against their definitions, written as plain loops."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from schurcast.backend import to_host
from schurcast.forecasting import constants
from schurcast.forecasting.numerics.profile import _Features

Y = reference.seasonal_series(0, 150)
DAY, WEEK = 4, 12


def mean(values, at, decay, lag=1):
    earlier = values[at::-lag]
    return np.average(earlier, weights=decay ** np.arange(len(earlier)))


@pytest.mark.parametrize(("origin", "step"), [(100, 1), (131, 4), (150, 5), (90, 30)])
def test_features_match_their_definitions(kernels, origin, step):
    profile = [mean(Y, at, constants.PROFILE_DECAY, WEEK) for at in range(len(Y))]
    departure = Y - np.array([profile[at - WEEK * (at >= WEEK)] for at in range(len(Y))])
    last = origin - 1
    week, day = (max(range((last + step) % lag, origin, lag)) for lag in (WEEK, DAY))
    forecasts = [
        *(Y[week], mean(Y, week, 0.5, WEEK), mean(Y, week, 0.97, WEEK)),
        *(np.median(Y[week::-WEEK][:5]), mean(Y, day, 0.8, DAY)),
    ]
    level = mean(Y, last, 1 - 1 / 12)
    expected = [
        *(forecast - profile[week] for forecast in forecasts),
        *(departure[day], mean(departure, day, 0.6, DAY), mean(departure, day, 0.9, DAY)),
        *(Y[last] - profile[week], level - profile[week], mean(Y, last, 1 - 1 / 96) - level),
        *(departure[last], departure[last - 1], Y[last] - Y[last - WEEK]),
        *(mean(departure, last, 1 - 1 / span) for span in (3, 6, 12, 24)),
    ]
    features = _Features(kernels.to_device(Y[None]), DAY, WEEK)
    base, found = map(to_host, features.at(np.array([origin]), np.array([step])))
    assert_allclose(base.item(), profile[week], atol=1e-4)
    assert_allclose(found.ravel(), expected, atol=1e-4)
