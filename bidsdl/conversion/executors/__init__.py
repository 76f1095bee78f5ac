"""Executors run the tasks of a conversion in this process, in local worker processes, or on a Dask cluster."""
