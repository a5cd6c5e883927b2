"""Measurements of the feed: calibrations, device states and S-parameters."""
