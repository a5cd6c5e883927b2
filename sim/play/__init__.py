"""Playing a scenario on either clock."""
