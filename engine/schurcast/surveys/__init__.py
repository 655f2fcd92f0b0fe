"""Jobs on many series: where the series come from, their batches, the driver and its journal."""
