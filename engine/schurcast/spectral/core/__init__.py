"""What every spectral job shares: grids, projection, peaks and their significance."""
