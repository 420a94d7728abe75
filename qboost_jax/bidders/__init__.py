"""Auto-bidders: each picks one multiplier a tick and bids it times pValue."""
