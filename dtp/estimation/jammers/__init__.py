"""Jammers from readings: one memory, a filter that follows them, and refits that find them."""
