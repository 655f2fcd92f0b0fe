"""Fits at periods that are given."""
