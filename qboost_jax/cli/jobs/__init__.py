"""Each job's flags and steps."""
