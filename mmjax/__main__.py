"""`python -m mmjax` is the `mmjax` command."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="mmjax")
