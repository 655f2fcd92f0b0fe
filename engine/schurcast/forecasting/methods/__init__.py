"""The forecasting methods: a base class, the baselines, one for each paper, and `Auto`."""
