"""What the simulated hardware really does, in plain numpy.

It shares no physics with the controller, so it can show where the controller's model is wrong.
Lengths are wavelengths at the centre frequency, and a `frequency_ratio` is a frequency over that
one.
"""
