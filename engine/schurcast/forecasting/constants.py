"""The tuned constants of `Auto`, of its preparation and of the intervals.

One set serves every series. The weights come from the search in `bench/tune.py`, and the others
from trying values on either side. docs/accuracy.md says on which windows.
"""

# Each member's prior without a season and with one, and the samples at which it has half of that.
PRIORS = {
    "periodic_additive": (1.5, 1.0, 0.0),
    "harmonic_integrated": (0.36, 0.33, 0.0),
    "harmonic_stationary": (0.36, 0.5, 0.0),
    "profile": (6.0, 1.4, 280.0),
    "nullspace": (1.0, 0.0, 50.0),
    "nullspace_seasonal": (1.0, 0.33, 8.0),
}
SHARPNESS = 6.0  # a weight falls as the held-out error to at most this power
SHARPNESS_SAMPLES = 200.0  # held out, for half of that power
MEDIAN_SHARE = 0.15  # of the forecast, which is the members' trimmed mean
HELD_OUT_SHARE = 0.25  # of the series, at most
HELD_OUT_CYCLES = 5  # of the longest whole season, at most
OLDEST_ORIGIN_WEIGHT = 0.15  # in the held-out stretch, against the latest
NULLSPACE_CYCLES = 5  # in the window of the member that works on changes over a season
NULLSPACE_WINDOWS = 12  # in the series, for the member that needs no season

PROFILE_DECAY = 0.85  # per cycle, in the base forecast
PROFILE_CYCLES = 2.5  # that a season needs to get a profile
PROFILE_LIFT = 0.5  # of the mean, added before the logarithm
PROFILE_RIDGE = 1.5
PROFILE_PASSES = 2  # of reweighting
PROFILE_STEP_RATIO = 3  # between the steps that are fitted
PROFILE_STEP_SPREAD = 0.3  # of a fitted step, on each side
PROFILE_ORIGINS = 200  # and one more for every four samples
PROFILE_OLDEST_WEIGHT = 0.15

SPARSE_SHARE = 0.3  # of zeros
SPARSE_STOPS = 0.2  # of the values that are not zero, which a zero must follow
SPARSE_CORRELATION = 0.1  # between the steps of a simulated path
SPARSE_DECAYS = (0.995, 0.98, 0.94, 0.88, 0.8, 0.65)  # per step, or per day for shorter steps
SPARSE_TEMPERATURE = 10.0  # above 1, the mixture is broader than the likelihood would make it

# Evidence is an F statistic.
EFFECT_LIFT = 0.2  # of the mean: what low values are raised to before the logarithm
REGRESSOR_MEMORY = 0.5  # of the day before, which the regressors' fit takes out
REGRESSOR_RIDGE = 5.0  # in cycles of the shortest season
REGRESSOR_CURVE_RIDGES = (1, 10, 100)  # times that ridge; the held-out error picks one
REGRESSOR_FREE_RIDGE = 1e-4  # times that ridge, for the candidates that have hardly any
REGRESSOR_FREE_GAIN = 0.03  # of the held-out error: such a candidate enters from this to twice it
REGRESSOR_FREE_CLEAR = 0.3  # likewise, of the error without any effect
REGRESSOR_RARE_EVIDENCE = 10.0  # for a rare switch, against the 90th percentile of squared errors
REGRESSOR_KEPT = 0.5  # the held-out gain, over its norm, that each regressor must bring
REGRESSOR_OLDEST_WEIGHT = 0.16
LOG_HANDICAP = 1.02  # a factor must fit so much better than a sum
HOLIDAY_GATE = 10.0  # for one effect of all holidays
HOLIDAY_LOG_ODDS = 3.0  # or else 20 to 1 that some have their own: about one F of 18 among a dozen
HOLIDAY_VARIANCE = 10.0  # of such an effect, over that of its estimate; a guess
HOLIDAY_EVIDENCE = (2.0, 5.0, 10.0)  # for all holidays, for one of them, and for a day beside one
EVENT_EVIDENCE = (24.0, 14.0)  # for the first three learnt dates, and for later ones
GAP_RIDGE = 0.05  # in days
YEAR_EVIDENCE = 10.0
YEAR_SHRINKAGE = 1.5  # times the noise, off each harmonic's power
LINES_HOLD = 0.5  # of the variance that the seasons leave
LINES_LEAVE = 0.25  # of it, in the last quarter
OTHER_YEARS_SHRINKAGE = 3.0  # times the variance of the slope, off its square
OTHER_YEARS_LARGE = 10.0  # times the median miss: such a departure is shrunk half as much
SHARP_SEASON = 0.6  # of the variance within four weeks, which other years must foretell
LINE_MISS = 0.075  # of a steady line's rise over the second half

EPISODE_LIFT = 0.3  # of the median, added before the logarithm
EPISODE_FLOOR = 0.08  # of the seasonal shape's standard deviation, added to the noise
EPISODE_WANDER = 0.003  # the least variance of a day's wandering, over that of the noise
EPISODE_CAUTION = 2.0  # times the noise and the wandering, since real tails are heavy
EPISODE_SCATTER = 2.5  # times its own scatter, by which an episode must stand out
BREAK_COST = 10.0  # of any change of level, in log-likelihood
STEP_COST = 4.0  # more, for one that lasts
EPISODE_RENT = 0.15  # for each day away from home
LASTING_ODDS = 0.1  # that a new episode is for ever, in a series that has had none
EPISODE_SHIFT_HANDICAP = 1.5  # a shift must fit so much better than a factor
EPISODE_SCALED = 4.0  # the greatest factor by which an open episode's values are scaled back
EPISODE_RISE_DOUBT = (
    3.0  # added to the power of a rise's chance, for each factor of e past the first
)
EPISODE_WHOLE_DAY = (0.75, 1.25)  # the ages, in days, of an episode that may be one odd day
EPISODE_MAY_END = 0.6  # over its age: the least chance that the intervals give an episode's end
EPISODE_LEANING = (0.4, 0.9)  # the chances at which an open episode has no share, and all of it
EPISODE_ONE_VALUE = 0.6  # the chance that a single odd value needs, to have any share

INTERVAL_SCALE = 0.78  # of Student's t
INTERVAL_DOUBT = 0.3  # widens by this much of the horizon over the stretch that was tested
INTERVAL_LIFT = 0.5  # of the mean: errors of non-negative data are taken on log(y + lift)
INTERVAL_GROWTH = 0.25  # the usual power of the step
INTERVAL_OWN_GROWTH = 0.7  # the share that the series' own errors have in that power
INTERVAL_PHASE_SHARE = 0.5  # that each phase's own noise has in its width
INTERVAL_WILDEST = 4.0  # no error counts for more than this times their 95th percentile
INTERVAL_OWN_TAILS = 0.7  # the share that a long series' own errors have in their quantiles
PATH_PRIOR = 0.5  # the share of an error's variance that usually carries over between steps
PATH_PRIOR_SAMPLES = 10.0  # held out, for which the series' own share counts as much
