"""Tables with declared types: Parquet and Arrow."""
