"""From a caller's series to results: seasons, gaps, groups, intervals and fitted models."""
