"""What a source or the ground adds to a reading. Pure functions."""
