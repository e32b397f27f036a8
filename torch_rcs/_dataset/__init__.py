"""`curate` and `Curation`: read a dataset, select from it, apply decisions, and write it back."""
