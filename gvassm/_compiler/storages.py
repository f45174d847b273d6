"""What a trace knows of each tensor's values.

It follows storages, not tensors. Any tensor is a shape, strides and an offset into a storage, so views need
no rules, and a write through one view is seen by all the others. A storage that is not traced is a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gvassm._compiler import graph
from gvassm._compiler.graph import Unsupported, View
from gvassm._compiler.rearranging import overwritten

DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)

Span = tuple[int, int]


def span(tensor: Tensor) -> Span:
    """The addresses of its first byte, and after its last."""
    reach = sum((length - 1) * stride for length, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (reach + 1) * tensor.element_size() * bool(tensor.numel())


def _geometry(tensor: Tensor) -> tuple[tuple[int, ...], tuple[int, ...], int]:
    return tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())


def _constant(tensor: Tensor) -> View:
    values = tensor.detach().resolve_neg().numpy()
    distinct = values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]
    return graph.constant(distinct).expand(values.shape)


@dataclass
class _Storage:
    """One that the trace made. `content` has the shape of `owner`, the tensor that it was made for."""

    owner: Tensor  # which also keeps the address from being used again
    geometry: tuple[tuple[int, ...], tuple[int, ...], int]
    content: View | None = None
    has_gradient: bool = False
    writable: bool = True

    def order(self) -> list[int]:
        shape, strides, offset = self.geometry
        order = sorted(range(len(shape)), key=lambda axis: -strides[axis])
        dense = graph.row_major_strides(tuple(shape[axis] for axis in order))
        if offset or any(
            shape[axis] > 1 and strides[axis] != n for axis, n in zip(order, dense, strict=True)
        ):
            raise Unsupported("uses a tensor with gaps in its memory")
        return order


class Storages:
    def __init__(self, changing: Sequence[Span]) -> None:
        """`changing` is memory that must not be taken for a constant."""
        self._known: dict[int, _Storage] = {}
        self._changing = changing

    def _find(self, tensor: Tensor) -> _Storage | None:
        if tensor.layout != torch.strided or not tensor.numel():
            return None
        return self._known.get(tensor.untyped_storage().data_ptr())

    def is_traced(self, tensor: Tensor) -> bool:
        storage = self._find(tensor)
        return storage is not None and storage.content is not None

    def traced_spans(self) -> list[Span]:
        return [span(x.owner) for x in self._known.values() if x.content is not None]

    def check_constant(self, tensor: Tensor) -> None:
        if tensor.layout == torch.strided and self._find(tensor) is None:
            begin, end = span(tensor)
            if any(begin < last and first < end for first, last in self._changing):
                raise Unsupported("reads a tensor that changes between calls, and is not one of its inputs")

    def add(self, tensor: Tensor, content: View | None = None, has_gradient: bool = False) -> None:
        """Records a tensor that has a storage of its own."""
        if tensor.layout == torch.strided and tensor.numel():
            storage = _Storage(tensor, _geometry(tensor), content, has_gradient)
            self._known[tensor.untyped_storage().data_ptr()] = storage

    def forbid_writes(self, tensor: Tensor) -> None:
        if storage := self._find(tensor):
            storage.writable = False

    def check_writable(self, tensor: Tensor) -> None:
        storage = self._find(tensor)
        if tensor.numel() and (storage is None or not storage.writable):
            raise Unsupported("changes in place a tensor that it did not make")
        if storage and storage.has_gradient and not (tensor.requires_grad and torch.is_grad_enabled()):
            raise Unsupported("changes a tensor in place without autograd's knowledge")

    def value(self, tensor: Tensor) -> View:
        if tensor.layout != torch.strided or not tensor.is_cpu or tensor.is_complex():
            raise Unsupported("uses a tensor that is sparse, complex or not on the CPU")
        storage = self._find(tensor)
        if storage is None or storage.content is None:
            return _constant(tensor)
        if tensor.dtype != storage.owner.dtype or tensor.is_neg():
            raise Unsupported("reinterprets a tensor's memory")
        if (geometry := _geometry(tensor)) == storage.geometry:
            return storage.content
        return storage.content.permute(storage.order()).strided(*geometry)

    def read(self, tensor: Tensor) -> View:
        """Its value, cut off from derivatives wherever autograd would cut it off."""
        value = self.value(tensor)
        # A view that was made under no_grad claims to require gradients, yet is a leaf.
        follows = tensor.requires_grad and torch.is_grad_enabled()
        if follows and (tensor.grad_fn is not None or getattr(tensor, "_base", None) is None):
            return value
        return value if value.node.op == "constant" else graph.apply("stop", value)

    def write(self, tensor: Tensor, value: View, has_gradient: bool) -> None:
        storage = self._find(tensor)
        assert storage is not None
        storage.has_gradient |= has_gradient
        if (geometry := _geometry(tensor)) == storage.geometry:
            storage.content = value
            return
        order = storage.order()
        old = (storage.content or _constant(storage.owner.detach().as_strided(*storage.geometry))).permute(
            order
        )
        new = overwritten(old, graph.positions(*geometry), value)
        storage.content = new.permute([order.index(axis) for axis in range(len(order))])
