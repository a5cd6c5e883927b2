"""Drivers for instruments. Each imports its library only when it is made."""
