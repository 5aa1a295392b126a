"""Frames in between frames: a transported field is learned from a stack, and pinned to it."""
