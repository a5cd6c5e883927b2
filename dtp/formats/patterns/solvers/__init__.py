"""A module for each solver's own format, with `recognises(path, text)` and `read(path, text)`."""
