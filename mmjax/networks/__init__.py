"""Queues in series."""
