"""Reads the files that people have, and writes ours."""
