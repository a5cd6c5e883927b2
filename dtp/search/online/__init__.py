"""Searches on a trigger's path."""
