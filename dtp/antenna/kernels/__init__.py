"""Compiled fields and pattern measures."""
