"""Copies: which samples duplicate another, or one of the test set. The entry is `find_copies`."""
