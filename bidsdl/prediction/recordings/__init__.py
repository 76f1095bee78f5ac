"""Makes the epochs that a run needs from BIDS datasets, signal files and `mne.io.Raw` objects."""
