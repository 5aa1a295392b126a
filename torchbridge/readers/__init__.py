"""These modules read files and frames into named columns and arrays, one for each format."""
