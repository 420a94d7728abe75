"""Each way of saving a table, read as batches of cells."""
