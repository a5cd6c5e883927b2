"""Specs: the TOML file, its sections, and the examples that ship with dtp."""
