"""What takes readings: adapting, calibrating and tracking."""
