"""Files and frames to named columns and arrays, with a module for each format."""
