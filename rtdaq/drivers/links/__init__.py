"""The ways in which a serial port's bytes reach this computer: a cable, a network, or gpsd."""
