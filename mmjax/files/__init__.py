"""Reading traces, and saving and loading models."""
