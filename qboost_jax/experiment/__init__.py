"""Settings, the split of days, one runner and its result; flags and `compare` both lead here."""
