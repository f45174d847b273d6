"""A file as the readers see it: its rows, what has been said about it, and how large it may be."""

import gc
import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .read_options import FileError, ReadOptions

FilePath = str | os.PathLike[str]

MOST_BYTES = 250_000_000
MOST_CELLS = 20_000_000
MOST_LINES = 5_000_000
MOST_LAYERS = 3  # of compression


class Row(NamedTuple):
    line: int
    cells: list[str]


@contextmanager
def without_collection() -> Iterator[None]:
    """Rows form no cycles, and searching millions of them for some takes longer than reading them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@dataclass
class Log:
    """What one command has found out about all its files."""

    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # the options that made a difference
    guesses: dict[str, str] = field(default_factory=dict)  # by file: a note that may explain an error in it

    @contextmanager
    def added_to_errors(self) -> Iterator[None]:
        """An error also tells what else looks wrong, which saves the user a run."""
        try:
            yield
        except FileError as error:
            more = [
                text for name, text in self.guesses.items() if str(error).startswith(name)
            ] + self.cautions
            if not more:
                raise
            raise FileError(f"{error}. Also, {' '.join(more)}") from error


@dataclass
class Source:
    """One file, or one sheet of it."""

    name: str
    options: ReadOptions
    log: Log
    rows: list[Row] = field(default_factory=list)
    delimiter: str | None = None  # None unless the file is text
    settled: dict[str, Any] = field(default_factory=dict)  # options that the content has decided

    def line(self, number: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {number}"

    def note(self, text: str) -> None:
        if (sentence := f"{self.name}: {text}.") not in self.log.notes:
            self.log.notes.append(sentence)

    def caution(self, text: str) -> None:
        """Says that the reading may be wrong, or that data were left out."""
        if (sentence := f"{self.name}: {text}.") not in self.log.cautions:
            self.log.cautions.append(sentence)

    def error(self, text: str, line: int | None = None) -> FileError:
        return FileError(f"{self.name}{'' if line is None else ', ' + self.line(line)}: {text}")

    def use(self, option: str) -> Any:
        """An option's value, at a place where it makes a difference."""
        self.log.used.add(option)
        return getattr(self.options, option)

    def limit(self, size: int, most: int = MOST_CELLS, what: str = "cells") -> None:
        if size > most:
            raise self.error(f"comes to more than {most:,} {what}, which is the limit; give a part of it")

    def library(self, module: str, extra: str = "cli") -> Any:
        try:
            return importlib.import_module(module)
        except ImportError as error:
            package = module.partition(".")[0]
            raise self.error(f"reading it needs {package}: pip install 'gvassm[{extra}]'") from error

    @contextmanager
    def parsed_as(self, kind: str) -> Iterator[None]:
        """Libraries pass on whatever their own parts raise, and all of it means a bad file."""
        try:
            yield
        except FileError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error)[:200]}"
            raise self.error(f"is a damaged {kind} ({cause})") from error
