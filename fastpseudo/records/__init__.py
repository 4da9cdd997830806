"""Dated records become the tables that the entry points take. DuckDB does the joins."""
