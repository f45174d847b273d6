"""Faults that only old dependencies show. `make test-floors` runs everything with those, but CI does not."""

import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from gvassm.diagnostics._jobs import seed_for


class OldUint64(np.uint64):
    """As in NumPy 1, where a uint64 and an int have only float64 in common, which cannot be shifted."""

    def __rshift__(self, other):
        return np.right_shift(np.uint64(self), np.int64(other) if isinstance(other, int) else other)


def test_a_jobs_seed_needs_no_shift_of_a_uint64_by_an_int(monkeypatch):
    sequence = SimpleNamespace(generate_state=lambda *_: [OldUint64(2**64 - 1)])
    monkeypatch.setattr(np.random, "SeedSequence", lambda *_, **__: sequence)
    assert seed_for(0, 1) == 2**63 - 1


@pytest.mark.parametrize(
    ("name", "too_old"), [("scoringrules", (0, 7, 0)), ("charset-normalizer", (3, 3, 0))]
)
def test_no_extra_allows_a_version_that_is_known_to_fail(name, too_old):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    lines = [x for extra in project["optional-dependencies"].values() for x in extra if x.startswith(name)]
    assert lines
    for line in lines:
        assert tuple(map(int, line.removeprefix(f"{name}>=").split("."))) > too_old
