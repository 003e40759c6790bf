"""The command line."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..interpolation.operators import NAMED
from ..io.conductivity import Label, spell_label
from ..io.mesh_formats import is_mesh
from ..upscaling.bounds import CONDITIONS

_FIELD_OPTIONS = "shape dtype decimal xyz keep_nodata size layer box"
_VALUE_OPTIONS = "phases threshold log floor"
_CONDITIONS = "dirichlet neumann robin"


class UsageError(ValueError):
    """The options are wrong, whatever the file holds."""


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # Or -1e-3 and -1=5 would be options.

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def parse(argv: Sequence[str] | None) -> Namespace:
    parser = _Parser(prog="lod-fenicsx", description="Solve -div(A grad u) = f on a field or a mesh, by LOD.")
    parser.add_argument("--version", action="version", version=f"lod-fenicsx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{solve,upscale,inspect}")
    for name, purpose in {
        "solve": "find the effective conductivity, or the flows through the boundary",
        "upscale": "find the effective conductivity or stiffness, or coarsen a field",
        "inspect": "show what was read, the diagnosis and a picture, without solving",
    }.items():
        command = commands.add_parser(
            name,
            prog=f"lod-fenicsx {name}",
            usage="%(prog)s FILE [options]",
            help=purpose,
            description=purpose,
        )
        command.add_argument("file", metavar="FILE", help="a field or a mesh")
        _add_field(command.add_argument_group("reading a field").add_argument)
        _add_conductivity(command.add_argument_group("from values to conductivities").add_argument)
        if name == "upscale":
            _add_upscaling(command.add_argument_group("upscaling").add_argument)
            _add_unit_cell(
                command.add_argument_group(
                    "stiffness and meshes; a PHASE is a label, a range or a mesh's group"
                ).add_argument
            )
        else:
            on_mesh = command.add_argument_group("on a mesh; a value without GROUP= is for the rest")
            _add_mesh(on_mesh.add_argument)
            _add_method(command.add_argument_group("problem and method").add_argument)
        _add_output(command.add_argument_group("output").add_argument, name)
    options = parser.parse_args(argv)
    options.is_mesh = is_mesh(Path(options.file))
    _read_phases(options)
    _check_combination(options)
    return options


def _add_field(add: Callable[..., object]) -> None:
    add("--shape", nargs="+", type=_whole(1), metavar="N", help="NX NY [NZ], if the file does not say")
    add(
        "--keyword",
        metavar="K",
        help="a GRDECL keyword (default: PERMX, PERMY and PERMZ), .npz key, column, colour channel, "
        "or a mesh's cell values",
    )
    add("--diagonal", nargs="+", metavar="K", help="the keywords of kx, ky and kz")
    add("--dtype", help="the type of a raw volume's values, such as uint16 or '>f4'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark of a text file")
    add("--xyz", action="store_const", const=True, help="a NumPy array is indexed [x, y, z] already")
    add("--keep-nodata", action="store_const", const=True, help="take a no-data value, such as -99, as data")
    add("--size", nargs="+", type=_positive, metavar="L", help="LX LY [LZ], the lengths of the whole field")
    add("--layer", type=_layer, metavar="[AXIS=]N", help="take one layer, from 0, across z or AXIS")
    add("--box", nargs="+", type=_whole(0), metavar="N", help="X0 X1 Y0 Y1 [Z0 Z1]: take X0 <= i < X1, ...")


def _add_conductivity(add: Callable[..., object]) -> None:
    add(
        "--phases",
        nargs="+",
        action="extend",
        metavar="VALUE=A",
        help="A for each label, or for a range such as 0..99; A may be 0",
    )
    add("--threshold", type=_number, metavar="T", help="label the values above T as 1, and the others as 0")
    add("--log", choices=("10", "e", "2"), help="the values are logarithms to this base")
    add("--floor", type=_positive, metavar="A", help="replaces smaller values, NaN and inactive cells")


def _add_mesh(add: Callable[..., object]) -> None:
    add("--field", metavar="FILE", help="lay this field over the mesh")
    for name, kind, values, purpose in (
        ("--material", _on_group(_positive), "A", "the conductivity of cells"),
        ("--source", _on_group(_number), "F", "the source in cells, per volume"),
        ("--dirichlet", _on_group(_number), "U", "u = U on facets"),
        ("--neumann", _on_group(_number), "G", "the inflow through facets, per area"),
        ("--robin", _on_group(_transfer), "H,U", "the outflow through facets is H (u - U) per area"),
    ):
        add(name, nargs="+", action="extend", type=kind, metavar=f"[GROUP=]{values}", help=purpose)


def _add_method(add: Callable[..., object]) -> None:
    add("--flow", type=str.lower, choices=tuple("xyz"), help="u falls from 1 to 0 along it (default: x)")
    add(
        "--refine",
        type=_whole(0),
        metavar="N",
        help="cut each value in N along each axis (default: 1), or halve a mesh N times",
    )
    add(
        "--block",
        nargs="+",
        type=_whole(1),
        metavar="N",
        help="values in a coarse cell, along all axes or each (default: by the size of the field)",
    )
    add(
        "--interpolation",
        choices=NAMED,
        default="spectral",
        metavar="NAME",
        help=f"{', '.join(NAMED)} (default: %(default)s)",
    )
    add(
        "-k",
        "--layers",
        type=_whole(0),
        metavar="K",
        help="the layers in a patch (default: 0 on one mesh with a tolerance; else 2, or 1 in 3D)",
    )
    add("--high-from", type=_positive, metavar="A", help="the high/low threshold of the geometric operators")
    add(
        "--tolerance",
        type=_tolerance,
        default=1e-2,
        metavar="E",
        help="relative energy error, or none (default: 1e-2); use 1e-4 to look at the flux",
    )


def _add_upscaling(add: Callable[..., object]) -> None:
    add(
        "--refine",
        type=_whole(0),
        metavar="N",
        help="cut each value in N along each axis, or halve a mesh N times",
    )
    add(
        "--conditions",
        choices=CONDITIONS,
        help="on the boundary (default: fixed, those of solve --flow; or periodic with --young)",
    )
    add("--to", nargs="+", type=_whole(1), metavar="N", help="NX NY [NZ]: upscale to this many blocks")
    add("--output", metavar="FILE", help="write the blocks' values, or the local stresses or fluxes")
    add(
        "--bound",
        choices=("lower", "estimate", "upper"),
        help="which values to write (default: estimate); a two-point simulator sees the lower",
    )


def _add_unit_cell(add: Callable[..., object]) -> None:
    for name, value, purpose in (
        ("--young", "E", "Young's modulus, or 0 in a void; finds the effective stiffness"),
        ("--poisson", "NU", "Poisson's ratio"),
        ("--expansion", "ALPHA", "the coefficient of linear thermal expansion"),
        ("--material", "A", "the conductivity of a mesh's cells"),
    ):
        add(name, nargs="+", action="extend", metavar=f"[PHASE=]{value}", help=purpose)


def _add_output(add: Callable[..., object], command: str) -> None:
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("--quiet", action="store_true", help="show no progress")
    add("--png", type=_ending(".png", ".PNG"), metavar="FILE.png", help="write a picture")
    if command != "upscale":
        add("--paraview", type=_ending(".vtu"), metavar="FILE.vtu", help="write the functions for ParaView")
    if command == "solve":
        add(
            "--matrix",
            type=_ending(".mtx"),
            metavar="FILE.mtx",
            help="write the coarse matrix (Matrix Market)",
        )


def _read_phases(options: Namespace) -> None:
    """What stands before "=" is a field's label, but a group if a mesh is upscaled."""
    is_upscaled = options.command == "upscale"
    for name in ("phases", "young", "poisson", "expansion", "material") if is_upscaled else ["phases"]:
        texts, found = getattr(options, name) or (), []
        for text in texts:
            is_group = (is_upscaled and options.is_mesh) or name == "material"
            is_for_rest = name != "phases" and "=" not in text
            try:
                found.append(_on_group(_number)(text) if is_group or is_for_rest else _phase(text))
            except ArgumentTypeError as error:
                raise UsageError(
                    f"argument --{name}: {error} (see lod-fenicsx {options.command} --help)"
                ) from None
        labels = [label for label, _ in found]
        if len(set(labels)) < len(labels):
            twice = max(labels, key=labels.count)
            what = (
                f"the label {spell_label(twice)}"
                if not isinstance(twice, str | None)
                else twice or "the rest"
            )
            raise UsageError(f"--{name} gives {what} twice")
        setattr(options, name, found or None)


def _check_combination(options: Namespace) -> None:
    def given(names: str) -> list[str]:
        found = [name for name in names.split() if getattr(options, name, None) is not None]
        return [f"--{name.replace('_', '-')}" for name in found]

    def refuse(names: str, reason: str) -> None:
        if found := given(names):
            raise UsageError(f"{found[0]} {reason}")

    if options.refine == 0 and not options.is_mesh:
        raise UsageError("--refine counts the cells for each value of a field, so it starts at 1")
    if options.command == "upscale":
        options.conditions = options.conditions or ("periodic" if options.young else "fixed")
        if options.young is None:
            refuse("poisson expansion", "needs --young")
        elif options.poisson is None:
            raise UsageError("--young needs --poisson, such as --poisson 0.3 for all phases")
        elif options.conditions == "fixed":
            raise UsageError("--conditions must be periodic or linear for a stiffness")
        else:
            refuse(
                "phases material diagonal log floor", "is for a conductivity, so it cannot go with --young"
            )
        if not options.is_mesh:
            refuse("material", "needs a mesh as FILE; use --phases")
        elif not given("young material phases"):
            raise UsageError(
                f"{options.file} is a mesh; give its groups a --material, or --young and --poisson"
            )
        else:
            refuse(
                f"{_FIELD_OPTIONS} keyword diagonal threshold log floor",
                "is for fields, not for a meshed unit cell",
            )
            if options.material:
                refuse("phases", "and --material both give the conductivity; leave one out")
    if options.command == "upscale" and (options.young or options.is_mesh):
        refuse("to bound png", "is for the conductivity of a field")
        if options.output and Path(options.output).suffix != ".vtu":
            raise UsageError(
                f"--output writes the local fields for ParaView, so {options.output!r} must end in .vtu"
            )
    elif options.command == "upscale":
        if options.output is None:
            refuse("to", "needs --output, the file for the blocks' values")
        if options.to is None:
            refuse("output bound", "needs --to, the number of blocks along each axis")
    elif not options.is_mesh:
        refuse(f"field material source {_CONDITIONS}", "needs a mesh as FILE, such as a .msh or .xdmf file")
    else:
        refuse("block", "is for fields; a mesh is its own coarse mesh, so set --refine")
        if options.field is None:
            refuse(_FIELD_OPTIONS, "is for fields; give --field to lay one over the mesh, or --material")
        if others := given("field keyword diagonal"):
            refuse("material", f"and {others[0]} both give the conductivity; leave one out")
        else:
            refuse(
                _VALUE_OPTIONS, "is for a --field over the mesh, or for the cell values that --keyword picks"
            )
        if conditions := given(_CONDITIONS):
            refuse("flow", f"sets all boundary conditions, so it cannot go with {conditions[0]}")
        else:
            refuse("source", "needs a boundary condition, such as --dirichlet 0")
    if options.diagonal is not None:
        refuse("keyword", "and --diagonal both pick the values; leave one out")
        if len(options.diagonal) not in (2, 3):
            raise UsageError("--diagonal takes the keywords of kx and ky, or of kx, ky and kz")
    if options.phases is not None:
        refuse("log", "is for logarithms, and --phases for labels; leave one out")


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a finite number, such as 0.5 or 1e-6")


def _positive(text: str) -> float:
    if (value := _number(text)) <= 0:
        raise ArgumentTypeError(f"{text!r} is not positive")
    return value


def _whole(least: int) -> Callable[[str], int]:
    def whole(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return whole


def _tolerance(text: str) -> float | None:
    return None if text.lower() == "none" else _positive(text)


def _layer(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(?:([xyz])=)?(\d+)", text.lower())):
        raise ArgumentTypeError(f"{text!r} is not like 35 or y=10")
    return int(match[2]), "xyz".index(match[1] or "z")


def _phase(text: str) -> tuple[Label, float]:
    label, equals, value = text.partition("=")
    if not equals or "..." in label:
        raise ArgumentTypeError(f"{text!r} is not like 255=0.01 or 0..99=1")
    first, is_range, last = label.partition("..")
    return (_label(first), _label(last)) if is_range else _label(label), _number(value)


def _label(text: str) -> float:
    return int(text, 16) if re.fullmatch(r"0x[\da-f]+", text.lower()) else _number(text)


def _transfer(text: str) -> tuple[float, float]:
    if text.count(",") != 1:
        raise ArgumentTypeError(f"{text!r} is not a transfer coefficient and an outside value, like 5,20")
    coefficient, outside = text.split(",")
    return _positive(coefficient), _number(outside)


def _on_group[T](kind: Callable[[str], T]) -> Callable[[str], tuple[str | None, T]]:
    def on_group(text: str) -> tuple[str | None, T]:
        group, equals, value = text.rpartition("=")
        return group if equals else None, kind(value)

    return on_group


def _ending(*suffixes: str) -> Callable[[str], str]:
    def path(text: str) -> str:
        if Path(text).suffix not in suffixes:
            raise ArgumentTypeError(f"{text!r} does not end in {suffixes[0]}")
        return text

    return path
