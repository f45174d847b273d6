"""The `gvassm` command. docs/command-line.md describes it."""

import sys

from gvassm._core.optional import require


def main() -> None:
    # All of them now, so that a long fit does not end without its report.
    try:
        for module in ("click", "jinja2", "matplotlib", "charset_normalizer"):
            require(module, "cli")
    except ModuleNotFoundError as error:
        sys.exit(f"error: {error}")

    from gvassm._app.cli.commands import program

    program(prog_name="gvassm")
