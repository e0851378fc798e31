"""Rebuilds the tables and plots of docs/planning.md."""
