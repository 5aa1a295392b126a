"""Laws of motion fitted to snapshots, and forecasts from them."""
