"""The periodic structure of series: spectra, their peaks, and fitted sinusoids."""
