"""The `mmjax` command. JAX is imported only once a subcommand runs, so that --help is quick."""

from .commands import main

__all__ = ["main"]
