"""Queues in tandem."""
