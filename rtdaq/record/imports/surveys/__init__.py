"""Readers of magnetometer survey files and of base stations' files."""
