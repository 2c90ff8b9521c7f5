"""Run the independent fits of a command: in this process, in local ones or on a Dask cluster."""
