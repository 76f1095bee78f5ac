"""Lists the files of a dataset, local or remote, and groups them into recordings."""
