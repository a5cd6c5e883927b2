"""Tables of numbers, from text, workbooks, MATLAB and numpy."""
