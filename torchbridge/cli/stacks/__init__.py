"""Read a stack of frames from a file or a folder, and write others of the same kind."""
