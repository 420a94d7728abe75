"""Auction logs: reading them as they were really saved, and writing runs as logs.

`sources` finds the tables, `delimited` and `parquet` turn each into batches of named columns,
`cells` checks and converts their content, `gather` spills the rows to disk, and `compact` puts them
in `order` and stores each period as `dense` arrays or as candidate `lists`.
"""
