"""The arguments of `select`: samples, labels and the budget, checked at the door."""
