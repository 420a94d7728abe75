"""What `benchmark` measures, and the reference versions that it measures against."""
