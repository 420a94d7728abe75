"""Plays a live experiment beforehand: its designs, and what each would read."""
