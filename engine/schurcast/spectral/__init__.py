"""Grids, the Schur state, and the three jobs on top of it: scan, search and extract."""
