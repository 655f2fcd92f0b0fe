"""Periodic: a repeating shape on a changing level (Atreas and Polychronidou 2008)."""
