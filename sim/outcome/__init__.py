"""What a played scenario achieved, beside other kinds of array."""
