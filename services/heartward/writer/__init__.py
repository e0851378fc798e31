"""Stores readings and findings in batches, each exactly once."""
