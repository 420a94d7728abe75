"""Flags, progress, errors, devices and benchmarks: what turns the library into commands."""
