"""What the solvers that train on snapshots share."""
