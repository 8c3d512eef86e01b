"""Many trainings over a grid, on local processes or on a Dask cluster."""
