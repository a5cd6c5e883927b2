"""What a scenario says, and the timeline that follows from it."""
