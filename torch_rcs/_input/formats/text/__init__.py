"""Tables that are saved as text."""
