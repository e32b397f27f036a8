"""Frames, Datasets and streams as numbers that can be read a few samples at a time."""
