"""What everything else stands on: errors, validation, array types, compilation and workers."""
