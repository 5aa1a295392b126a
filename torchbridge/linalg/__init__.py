"""Square-root arithmetic on small float64 blocks. Nothing here is public."""
