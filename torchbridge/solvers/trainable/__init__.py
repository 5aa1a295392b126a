"""What the two solvers that are LightningModules share."""
