"""Harmonic: sinusoids on a trend (Filelis-Papadopoulos et al. 2021)."""
