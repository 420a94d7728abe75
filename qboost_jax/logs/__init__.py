"""Auction logs: reading them as they were really saved, and writing runs as logs.

`sources` finds the tables in `folders` and `lakes`, and `formats` turns each into batches of the
`columns` that we read. `rows` checks their `cells`, `numbering` settles timestamps and text `ids`,
`gather` spills the rows by period, and `compact` puts them in `order` and stores them as `dense`
arrays or as `lists`. Where that fails, `advice` checks its hints against a `sample`. `reader` opens
the result as a `log`, and `spans` joins its days where budgets span several.
"""
