"""The bridge applies words to hardware, and takes readings from it."""
