"""Typed columns, which every format and container yields. Only two modules need pyarrow."""
