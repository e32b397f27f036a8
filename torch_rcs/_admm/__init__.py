"""The convex programs and their ADMM iteration."""
