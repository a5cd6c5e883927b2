"""Many dwells ahead: reading them, solving them in batches, and sending their parts."""
