"""Which columns are the data, the labels and the names. `choice.py` decides, for every road."""
