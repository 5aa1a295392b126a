"""Saved models: the format, and the table of classes that a file may name."""
