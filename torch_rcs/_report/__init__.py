"""A selection made visible: plots for a notebook, and the same plots in one HTML page."""
