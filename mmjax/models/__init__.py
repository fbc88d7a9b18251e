"""Arrival processes, service laws and queues, with their checks."""
