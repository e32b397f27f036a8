"""Computing alike on every device, and across ranks."""
