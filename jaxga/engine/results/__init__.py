"""Finished runs: in memory, as a Dataset, in netCDF files and in checkpoints."""
