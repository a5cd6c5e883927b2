"""From words to hardware, and from hardware to readings."""
