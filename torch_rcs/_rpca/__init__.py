"""Robust PCA from sampled columns and rows."""
