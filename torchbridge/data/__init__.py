"""Snapshots of a population, the files they come in, and generated examples."""
