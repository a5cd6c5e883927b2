"""Reaching a broker: its address and credentials, a lasting link, and an embedded one."""
