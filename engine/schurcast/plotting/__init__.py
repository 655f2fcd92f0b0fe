"""Figures. They take arrays, and know none of the result classes."""
