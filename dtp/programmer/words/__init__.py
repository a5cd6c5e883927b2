"""How a demand gets its word: the logic unit, the control circuit, and the dwell's solver."""
