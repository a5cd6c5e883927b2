"""Geometry, element patterns, fields and pattern measures."""
