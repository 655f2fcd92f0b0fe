"""What every forecasting method shares: its inputs, its fitted form, intervals and results."""
