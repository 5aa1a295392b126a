"""Choosing the reference process from the data, with interpolation and evaluation on top."""
