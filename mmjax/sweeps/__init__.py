"""Running one function over a grid of parameters: on every core, device and host, and resumably."""
