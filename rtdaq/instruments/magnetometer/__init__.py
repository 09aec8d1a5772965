"""Total-field sensors with no board: live on serial ports, or from a survey file."""
