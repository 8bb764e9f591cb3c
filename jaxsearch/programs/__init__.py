"""Compiled programs: how hard to compile them, compiling ahead of need, and keeping them between runs."""

from jaxsearch.programs.background import ahead, helpers
from jaxsearch.programs.program import jit, kept

__all__ = ["ahead", "helpers", "jit", "kept"]
