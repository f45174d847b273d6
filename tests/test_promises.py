"""Released programs keep working, and released folders keep opening.

The released fits are opened in posterior/test_storage.py, and the checkpoints resumed in inference/.
"""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import surface
from click.testing import CliRunner

import gvassm

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = json.loads((FIXTURES / "released_surface.json").read_text())
# Defaults that have changed without changing what a released call computes.
NEW_DEFAULTS = {("gvassm.fit", "compile"): "True"}


def breaks(path, released, present):
    """The ways in which a call that fitted the released parameters could now fail."""
    by_name = {x["name"]: x for x in present}
    for position, old in enumerate(released):
        new = by_name.pop(old["name"], None)
        default = NEW_DEFAULTS.get((path, old["name"]), old["default"])
        if new is None or new["kind"] not in (old["kind"], "POSITIONAL_OR_KEYWORD"):
            yield f"{old['name']} is gone"
        elif old["kind"].startswith("POSITIONAL") and present.index(new) != position:
            yield f"{old['name']} has moved"
        elif default is not None and new["default"] != default:
            yield f"{old['name']} has another default"
    yield from (f"{x['name']} is required" for x in by_name.values() if x["default"] is None)


def test_every_released_call_still_fits():
    present = surface.python_names()
    released = {path: x for path, x in RELEASED.items() if path.startswith("gvassm.")}
    assert released.keys() - present.keys() == set()
    found = {path: list(breaks(path, x, present[path])) for path, x in released.items() if x}
    assert {path: causes for path, causes in found.items() if causes} == {}


def test_a_broken_signature_would_be_noticed():
    released = surface.parameters(lambda a, b=1, *, c=2: None)
    for changed, cause in [
        (lambda a, b=1: None, "c is gone"),
        (lambda a, c=2, b=1: None, "b has moved"),
        (lambda a, b=3, *, c=2: None, "b has another default"),
        (lambda a, b=1, *, c=2, d: None, "d is required"),
    ]:
        assert list(breaks("f", released, surface.parameters(changed))) == [cause]


@pytest.mark.parametrize("command", [path for path in RELEASED if not path.startswith("gvassm.")])
def test_every_released_flag_keeps_its_meaning(command):
    present = surface.flags()[command]
    for flag, old in RELEASED[command].items():
        new = present.pop(flag)
        assert set(old["choices"]) <= set(new["choices"])
        assert new | {"choices": []} == old | {"choices": []}
    assert not any(new["required"] for new in present.values())


def test_a_version_1_folder_forecasts_and_updates(tmp_path, monkeypatch):
    """Never write this folder again: it stands for what users have saved."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    folder = Path(shutil.copytree(FIXTURES / "version1_folder", tmp_path / "fit"))
    saved = pd.read_csv(folder / "states.csv")
    assert gvassm.load(folder).mean("log_intensity").flatten().tolist() == pytest.approx(saved["mean"])
    (new := tmp_path / "new.csv").write_text("year,a,b\n2004,7,5\n")
    for line in (["forecast", folder, "--horizon", 2], ["update", folder, new, "--steps", 20]):
        result = CliRunner().invoke(surface.program(), list(map(str, line)))
        assert result.exit_code == 0, result.output
    assert gvassm.load(folder).observations[-1].tolist() == [7, 5]
    assert len(pd.read_csv(folder / "forecasts.csv")) == 4


@pytest.mark.parametrize(
    "script", sorted(Path(__file__).parents[1].glob("examples/*.py")), ids=lambda x: x.name
)
def test_examples_use_public_names_only(script):
    assert re.findall(r"gvassm[\w.]*(?:\.| import .*\b)_\w+", script.read_text()) == []
