"""Readers and writers: specs, tables, positions and element patterns."""
