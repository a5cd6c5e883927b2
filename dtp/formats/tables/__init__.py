"""The file format of look-up tables."""
