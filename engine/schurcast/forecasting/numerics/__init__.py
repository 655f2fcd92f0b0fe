"""The arithmetic that the methods share: panels, predictors, scaling and linear models."""
