"""The simulated hardware: the manifold and its receiver."""
