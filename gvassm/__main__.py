"""`python -m gvassm`, which is also how torchrun starts the command."""

from gvassm._app.cli import main

if __name__ == "__main__":
    main()
