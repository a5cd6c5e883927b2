"""Methods side by side: on the published cases, and on a user's own spec."""
