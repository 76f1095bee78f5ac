"""Readers of signal files, one module for each format.

EDF, BrainVision and EEGLAB files are parsed here, and the tests hold the results to MNE's. Its readers also parse
dates, patient fields, impedances and coordinates, and raise an error if one is malformed. They ignore the pauses of
EDF+D and the byte order of BrainVision, and follow a header to the files of another recording.
"""
