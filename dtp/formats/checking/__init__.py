"""What `dtp check` reports of a spec, or of any single file."""
