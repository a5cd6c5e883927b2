"""What readings of the received power show: jammers, their tracks, noise, and element responses."""
