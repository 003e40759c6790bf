"""Localized Orthogonal Decomposition for high-contrast diffusion and elasticity, on DOLFINx."""

from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from types import ModuleType

if find_spec("dolfinx") is None:
    raise ModuleNotFoundError(
        "lod_fenicsx needs DOLFINx 0.11, which pip cannot install. Get it from conda-forge "
        "(conda install -c conda-forge fenics-dolfinx=0.11 mpich petsc4py slepc4py), or use the Docker image "
        "dolfinx/dolfinx:v0.11.0. See https://fenicsproject.org/download.",
        name="dolfinx",
    )

from . import analysis, gallery
from .comparison import compare, diagnose
from .interpolation import Geometric, NodePatch, NodeVariables, Projection, Spectral
from .interpolation.nested.diagnosis import CoverageWarning, Diagnosis
from .io import load_field, read_field, read_mesh, to_conductivity
from .meshing import coefficient_from_array, meshes_from_array, refine, transfer
from .nonlinear import NonlinearProblem
from .problem import LinearProblem
from .reduced.dynamics.model import Model
from .reduced.dynamics.moving import MovingSource
from .reduced.dynamics.run import Run
from .reduced.flows import Flow
from .reduced.queries import Query
from .results.conservative import conservative_flux
from .results.paraview import write_paraview
from .results.values import boundary_flow, energy_error, flux, l2_error, point_source, point_values
from .runtime.abort import abort_on_error
from .runtime.files import check_writable
from .space import MultiscaleSpace
from .upscaling import effective_stiffness, upscale

__version__ = version("lod-fenicsx")

__all__ = [
    "CoverageWarning",
    "Diagnosis",
    "Flow",
    "Geometric",
    "LinearProblem",
    "Model",
    "MovingSource",
    "MultiscaleSpace",
    "NodePatch",
    "NodeVariables",
    "NonlinearProblem",
    "Projection",
    "Query",
    "Run",
    "Spectral",
    "abort_on_error",
    "analysis",
    "boundary_flow",
    "check_writable",
    "coefficient_from_array",
    "compare",
    "conservative_flux",
    "diagnose",
    "effective_stiffness",
    "energy_error",
    "flux",
    "gallery",
    "l2_error",
    "load_field",
    "meshes_from_array",
    "plotting",
    "point_source",
    "point_values",
    "read_field",
    "read_mesh",
    "refine",
    "to_conductivity",
    "transfer",
    "upscale",
    "write_paraview",
]


def __getattr__(name: str) -> ModuleType:
    """Matplotlib takes a second to import, so `plotting` waits for its first use."""
    if name != "plotting":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(".plotting", __name__)
