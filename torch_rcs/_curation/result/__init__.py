"""What `select` returns, what that keeps in order to judge other samples, and its file."""
