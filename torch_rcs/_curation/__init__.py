"""From samples to a selection: repair, screen, spend the budget."""
