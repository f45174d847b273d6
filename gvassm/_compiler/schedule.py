"""Orders a graph's work, and gathers into one loop all that can run over the same shape at once."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from gvassm._compiler import graph, indexing
from gvassm._compiler.graph import Node, View
from gvassm._compiler.indexing import Index, Shape

# Cheaper to compute again than to store and fetch, if their operands are in memory anyway.
_REPEATABLE = frozenset({"add", "sub", "mul"})


@dataclass(eq=False)
class Write:
    """Puts `value` in the memory of `target`. With a `scale`, it adds that multiple to what is there."""

    value: View
    target: Node
    place: Index
    scale: float | None = None


@dataclass(eq=False)
class Loop:
    """`computed` are the elementwise nodes that it evaluates on the way. It loads all else."""

    shape: Shape
    writes: list[Write]
    computed: set[Node] = field(default_factory=set)


Job = Loop | Write | Node  # The last two have a kernel to themselves.


def fuses(view: View) -> bool:
    """Whether a loop over this view's shape can compute it, with no need of memory."""
    return view.node.op not in graph.STRUCTURAL and view.is_whole


def store(node: Node) -> Write:
    return Write(node.whole(), node, indexing.identity(node.shape))


class _Agenda:
    """Knows what can run next. A node is `computable` once all that it loads is in memory."""

    def __init__(self, nodes: list[Node], writes: list[Write], reads: dict[Write, Sequence[View]]) -> None:
        self._waiting: dict[tuple[Node, bool], list[Node | Write]] = defaultdict(list)
        self._missing: dict[Node | Write, int] = {}
        self._alone = reads
        self._unwritten = Counter(write.target for write in writes)
        self._unready = Counter(write.value.shape for write in writes if write not in reads)
        self._singles: list[Node | Write] = []
        self._loops: dict[Shape, list[Write]] = defaultdict(list)
        for node in nodes:
            if node.operands and node.op != "scatter":
                self._wait(node, node.operands, node.op not in graph.STRUCTURAL)
        for write in writes:
            self._wait(write, reads.get(write, [write.value]), write not in reads)
        for node in nodes:
            if not node.operands:
                self._announce(node, computable=False)

    def _wait(self, item: Node | Write, views: Sequence[View], in_loop: bool) -> None:
        self._missing[item] = len(views)
        for view in views:
            self._waiting[view.node, in_loop and fuses(view)].append(item)

    def _announce(self, node: Node, computable: bool) -> None:
        events = [(node, computable)]
        while events:
            for item in self._waiting.pop(events.pop(), ()):
                self._missing[item] -= 1
                if self._missing[item]:
                    continue
                if isinstance(item, Node) and item.op not in graph.STRUCTURAL:
                    events.append((item, True))
                elif isinstance(item, Node) or item in self._alone:
                    self._singles.append(item)
                else:
                    self._loops[item.value.shape].append(item)
                    self._unready[item.value.shape] -= 1

    def take(self) -> Job | None:
        """A large loop is put off for as long as possible, since more work may yet join it."""
        job: Job
        if self._singles:
            job = self._singles.pop()
        elif self._loops:
            shape = min(self._loops, key=lambda shape: (self._unready[shape] > 0, math.prod(shape)))
            job = Loop(shape, self._loops.pop(shape))
        else:
            return None
        if isinstance(job, Node):
            self._announce(job, computable=False)
            return job
        for write in job.writes if isinstance(job, Loop) else [job]:
            self._unwritten[write.target] -= 1
            if not self._unwritten[write.target]:
                self._announce(write.target, computable=False)
        return job


def _choose_computed(loops: list[Loop], stored: set[Node]) -> None:
    """The first loop that needs a node computes it. Later ones repeat that, or have it stored for them."""
    first: dict[Node, Loop] = {}
    for loop in loops:
        pending = [write.value for write in loop.writes]
        while pending:
            view = pending.pop()
            node = view.node
            if not fuses(view) or node in loop.computed:
                continue
            if first.setdefault(node, loop) is loop or (
                node not in stored and node.op in _REPEATABLE and not any(map(fuses, node.operands))
            ):
                loop.computed.add(node)
                pending += node.operands
            elif node not in stored:
                stored.add(node)
                first[node].writes.append(store(node))


def schedule(
    kept: Sequence[View], copies: Sequence[Write], own_kernel: Callable[[Write], Sequence[View]]
) -> list[Job]:
    """The jobs that leave the nodes of `kept` in memory and make the `copies`.

    `own_kernel` gives the views that a write would read if it ran alone, or none if it belongs in a loop.
    """
    nodes = graph.ancestry([*kept, *(write.value for write in copies)])
    writes = list(copies)
    loaded = [view.node for view in kept]
    for node in nodes:
        if node.op == "scatter":
            writes += [Write(value, node, place, scale) for value, place, scale in node.terms()]
        else:
            loaded += [x.node for x in node.operands if node.op in graph.STRUCTURAL or not fuses(x)]
    reads = {write: views for write in writes if (views := own_kernel(write))}
    for write in writes:
        loaded += [x.node for x in reads.get(write, [write.value]) if write in reads or not fuses(x)]
    stored = dict.fromkeys(node for node in loaded if node.op not in graph.STRUCTURAL)
    jobs = list(iter(_Agenda(nodes, [*writes, *map(store, stored)], reads).take, None))
    _choose_computed([job for job in jobs if isinstance(job, Loop)], set(stored))
    return jobs
