"""Runs plain torch code of fixed shapes at compiled speed. It knows nothing of models."""

from gvassm._compiler.binding import Bound, bind
from gvassm._compiler.derivatives import gradients, tangents

__all__ = ["Bound", "bind", "gradients", "tangents"]
