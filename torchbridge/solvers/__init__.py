"""Schrödinger bridges: a system pinned to distributions."""
