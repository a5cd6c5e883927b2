"""Compiled inner loops of the searches."""
