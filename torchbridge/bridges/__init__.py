"""Systems conditioned on points: pinned bridges, waypoint bridges and matching targets."""
