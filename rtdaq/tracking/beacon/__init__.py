"""Following a transmitter from fixed sensors."""
