"""The file format of saved fits and checkpoints: safetensors, with a JSON description in its metadata.

Nothing in such a file is ever run.
"""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

FORMAT_VERSION = 2


def digest(text: str, tensors: Mapping[str, Tensor]) -> str:
    hashed = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        hashed.update(name.encode())
        flat = tensors[name].detach().cpu().contiguous().view(-1)
        # One entry counts as contiguous whatever its stride, but cannot then be viewed as bytes.
        hashed.update(flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy().data)
    return hashed.hexdigest()


def write(path: Path, kind: str, description: dict[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """Replaces `path` in one move, so that a crash leaves either the old file or the new."""
    own = {name: x.detach().to("cpu", copy=True).contiguous() for name, x in tensors.items()}
    text = json.dumps(description)
    metadata = {
        "format": f"gvassm {kind}",
        "format_version": str(FORMAT_VERSION),
        "description": text,
        "sha256": digest(text, own),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(save(own, metadata))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and tensors. Raises ValueError for a file that is damaged, foreign or too new."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no gvassm {kind} at {path}")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, kind, metadata)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a gvassm {kind} ({error})") from None
    text = metadata.get("description", "")
    if metadata.get("sha256") != digest(text, tensors):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum")
    return json.loads(text), tensors


def _check_format(path: Path, kind: str, metadata: dict[str, str]) -> None:
    found, version = metadata.get("format", ""), metadata.get("format_version", "")
    if found != f"gvassm {kind}" or not version.isdecimal():
        what = f"a {found}" if found.startswith("gvassm") else "some other safetensors file"
        raise ValueError(f"{path} is not a gvassm {kind}: it is {what}")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this gvassm reads up to {FORMAT_VERSION}: "
            "upgrade to a newer gvassm"
        )


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


def within(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of `under`."""
    return {name[len(prefix) + 1 :]: x for name, x in tensors.items() if name.startswith(f"{prefix}/")}
