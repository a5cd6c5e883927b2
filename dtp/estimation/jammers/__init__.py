"""Jammers from readings: one memory, a filter that follows them, and reviews that find them."""
