"""The classical baselines, which are linear models that every network is compared with."""
