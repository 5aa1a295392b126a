"""Snapshots of a population, their clocks, grids of densities, and generated examples."""
