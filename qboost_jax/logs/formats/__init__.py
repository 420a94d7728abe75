"""Each way of saving a table, read as batches of cells. The content decides which, not the name."""
