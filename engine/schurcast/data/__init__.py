"""Validation and conversion: below the public entries there are only clean arrays."""
