"""Couplings of point sets: Sinkhorn plans, and paths through many snapshots of positions."""
