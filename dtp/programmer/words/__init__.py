"""From a demand to its word: the logic unit, the control circuit, and the one way to solve a dwell."""
