"""Synthesis of amplitudes and phases."""
