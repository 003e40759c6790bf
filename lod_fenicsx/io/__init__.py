"""Readers for fields and meshes, and the step from a file's values to conductivities."""

from .conductivity import Conductivity, to_conductivity
from .field import Field
from .field_files import load_field, read_field
from .mesh_files import TaggedMesh, read_mesh

__all__ = ["Conductivity", "Field", "TaggedMesh", "load_field", "read_field", "read_mesh", "to_conductivity"]
