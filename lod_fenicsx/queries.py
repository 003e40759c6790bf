"""Pickled queries name this module."""

from .reduced.queries import Query

__all__ = ["Query"]
