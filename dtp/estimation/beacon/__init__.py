"""Each element's response, from the power that probes receive from a beacon."""
