"""From a demand to its word: the logic unit, the control circuit, and the dwell's solver."""
