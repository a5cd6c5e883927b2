"""Commands parse, call the library and print. Heavy imports wait until one runs."""
