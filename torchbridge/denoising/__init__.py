"""Noise schedules, denoisers and their samplers. They know nothing of Lightning or of files."""
