"""Files with a row for each moment: dwells, tracks, and the probes of a calibration."""
