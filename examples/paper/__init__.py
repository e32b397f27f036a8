"""The experiments of Rahmani and Atia, "Robust and Scalable Column/Row Sampling" (2016)."""
