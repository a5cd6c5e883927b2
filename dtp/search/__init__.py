"""The thinning problem and the methods that solve it."""
