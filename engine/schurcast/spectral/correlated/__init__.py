"""Correlated noise: its fit, the scan under it, and the check of a white scan against it."""
