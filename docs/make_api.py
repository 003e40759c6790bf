"""Writes api.md from the docstrings of the public names."""

import inspect
import re
from pathlib import Path

import lod_fenicsx as lod
from lod_fenicsx.io import Conductivity, Field, TaggedMesh
from lod_fenicsx.upscaling import EffectiveStiffness, Upscaled

MADE_FOR_YOU = "NodePatch", "Diagnosis", "Query", "Model", "Run"
RETURNED = Field, Conductivity, TaggedMesh, Upscaled, EffectiveStiffness


def signature(name, thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return name
    public = [p.replace(annotation=p.empty) for p in parameters if p.name != "self" and p.name[0] != "_"]
    return name + re.sub(r"<mpi4py[^>]*>", "COMM_WORLD", str(inspect.Signature(public)))


def text(thing):
    """A docstring, with its sections of arguments and attributes as lists."""
    found = re.sub(r"\n {8}", " ", inspect.getdoc(thing) or "")
    found = re.sub(r"^(Args|Attributes):$", r"\1:\n", found, flags=re.M).replace("Args:", "Arguments:")
    return re.sub(r"^ {4}([*\w]+):", r"- `\1`:", found, flags=re.M)


def entry(name, thing):
    if inspect.ismodule(thing):
        return [part for inner in thing.__all__ for part in entry(f"{name}.{inner}", getattr(thing, inner))]
    if not callable(thing):
        return [f"## {name}", f"`{thing!r}`"]
    parts = [f"## {name}", f"`{signature(name, thing)}`", text(thing)]
    if name in MADE_FOR_YOU or thing in RETURNED:
        del parts[1]
    for member in dir(thing) if inspect.isclass(thing) and not issubclass(thing, Warning) else ():
        value = getattr(thing, member)
        is_property = inspect.isdatadescriptor(value) or hasattr(value, "attrname")
        if member[0] != "_" and (is_property or inspect.isfunction(value) or inspect.ismethod(value)):
            parts += [f"**`{member if is_property else signature(member, value)}`**", text(value)]
    return parts


def reference():
    head = [
        "# Reference",
        "Every name here is an attribute of `lod_fenicsx`, but for the returned types at the end. "
        "This page is made from the docstrings.",
    ]
    things = {name: getattr(lod, name) for name in lod.__all__} | {kind.__name__: kind for kind in RETURNED}
    parts = head + [part for name, thing in things.items() for part in entry(name, thing)]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
