"""Element pattern files."""
