"""The controller: who goes first, how each request ends, and what is still worth sending."""
