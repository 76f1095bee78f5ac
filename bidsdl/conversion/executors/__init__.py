"""Where the tasks of a conversion run: in this process, in local processes, or on Dask."""
