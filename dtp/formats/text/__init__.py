"""Text files of any kind: their encoding, TOML, and formats that are known but not read."""
