"""Auction logs: reading them as they were really saved, and writing runs as logs.

`sources` finds the tables, `delimited` and `parquet` turn each into batches of named columns,
`cells` checks and converts their content, and `compact` lays the rows out as dense periods.
"""
