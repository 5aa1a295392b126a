"""This package holds snapshots, their clocks, grids of densities, and generated examples."""
