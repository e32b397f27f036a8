"""Memory and disk: what fits, arrays in temporary files, and whole-file writes."""
