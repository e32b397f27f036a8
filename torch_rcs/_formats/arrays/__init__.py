"""Arrays, dense and sparse."""
