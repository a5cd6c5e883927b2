"""The report, the live page and figures."""
