"""Searches for the lowest sidelobes, for designs and tables."""
