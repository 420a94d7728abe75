"""Helpers that know nothing of auctions: files, threads, random bits, settings."""
