"""Run folders, checkpoints, stored policies and stored bidders."""
