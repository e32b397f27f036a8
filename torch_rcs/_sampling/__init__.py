"""The paper's Algorithms 1 and 2: informative columns and rows from sketches of a matrix."""
