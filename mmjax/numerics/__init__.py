"""Small-matrix algebra and transform inversion. Nothing here knows of queues."""
