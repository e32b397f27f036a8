"""Bytes to columns or samples, and back. `registry.py` lists the formats."""
