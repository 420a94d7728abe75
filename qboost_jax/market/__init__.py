"""Traffic, quality scores, and the one loop that runs a day."""
