"""Abaqus input files. meshio knows no elements for heat, and mixes up the sets of several blocks or parts."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from .mesh_content import FACET_KINDS, CellBlock, MeshContent, collect, facets_among, with_sets
from .source import count_cells, decode, listing, naming, read_bytes
from .spelling import to_numbers

MAX_INCLUDE_DEPTH = 5  # As in Abaqus

# How the name of an element begins, and meshio's name for each number of nodes that may follow
_ELEMENTS = {
    r"[A-Z]*C3D": {4: "tetra", 6: "wedge", 5: "pyramid", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"},
    r"CP[SE]G?|[A-Z]*C2D|[DA]?CG?AX|D?S|STRI|[MR]3D|SFM3D": {
        3: "triangle", 4: "quad", 6: "triangle6", 65: "triangle6", 8: "quad8", 9: "quad9"
    },
    r"[TR]2D|T3D|DC1D|B[23]": {1: "line", 2: "line", 3: "line3"},
}  # fmt: skip
# The corners of the faces S1, S2 and so on
_FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_NOT_READ = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_TIES = ("TIE", "MPC", "EQUATION", "CONTACTPAIR", "EMBEDDEDELEMENT")
_INPUT = re.compile(r'(?i)\*(include|node|element)\s*,(?:.*,)?\s*input\s*=\s*("[^"]*"|[^,]*)')

type _Card = tuple[str, dict[str, str], list[list[str]]]  # A keyword, its parameters, and its rows of words
type _Label = tuple[str, int]  # An instance, or "", and a number in it


@dataclass
class _Assembly:
    """Names of sets are in capitals, since Abaqus ignores their case."""

    nodes: dict[_Label, np.ndarray] = field(default_factory=dict)
    elements: dict[_Label, tuple[str, list[_Label]]] = field(default_factory=dict)
    sets: dict[tuple[str, str, str], list[_Label]] = field(default_factory=lambda: defaultdict(list))
    surfaces: dict[str, list[list[_Label]]] = field(default_factory=lambda: defaultdict(list))
    spellings: dict[str, str] = field(default_factory=dict)  # Of the sets that the user named

    def add(self, card: _Card, instance: str) -> None:
        keyword, options, rows = card
        if keyword == "NODE":
            if options.get("SYSTEM", "R").upper() != "R":
                raise ValueError("nodes in cylindrical or spherical coordinates are not read; use x, y and z")
            found = {
                (instance, int(row[0])): np.append(to_numbers([w or "0" for w in row[1:4]]), [0, 0])[:3]
                for row in rows
            }
            self.nodes |= found
            self._extend("NSET", options, instance, list(found))
        elif keyword == "ELEMENT":
            kind, width = _element(options.get("TYPE", ""))
            numbers = [int(word) for row in rows for word in row]
            if len(numbers) % (width + 1):
                raise ValueError(f"elements of type {options['TYPE']} need {width} nodes each")
            table = np.reshape(numbers, (-1, width + 1)).tolist()
            self.elements |= {(instance, row[0]): (kind, [(instance, n) for n in row[1:]]) for row in table}
            self._extend("ELSET", options, instance, [(instance, row[0]) for row in table])
        elif keyword in ("NSET", "ELSET"):
            words = [word for row in rows for word in (_generated(row) if "GENERATE" in options else row)]
            owner = options.get("INSTANCE", instance).upper()
            self._extend(
                keyword, options, instance, [m for w in words for m in self._members(keyword, owner, w)]
            )
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for word, face in (row[:2] for row in rows if re.fullmatch(r"[Ss]\d", row[-1])):
                for kind, nodes in map(self.elements.__getitem__, self._members("ELSET", instance, word)):
                    corners = _FACES[kind.rstrip("0123456789")].split()[int(face[1]) - 1]
                    self.surfaces[options["NAME"]].append([nodes[int(corner)] for corner in corners])

    def place(self, instance: str, rows: list[list[str]]) -> None:
        """An instance is moved, and then turned about a line."""
        labels = [label for label in self.nodes if label[0] == instance]
        x = np.reshape([self.nodes[label] for label in labels], (-1, 3))
        for row in map(to_numbers, rows):
            if len(row) <= 3:
                x = x + np.pad(row, (0, 3 - len(row)))
            else:
                axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
                x = Rotation.from_rotvec(row[6] * axis, degrees=True).apply(x - row[:3]) + row[:3]
        self.nodes |= dict(zip(labels, x))

    def _extend(self, kind: str, options: dict[str, str], instance: str, members: list[_Label]) -> None:
        if name := options.get(kind):
            self.sets[kind, instance, name.upper()] += members
            if "INTERNAL" not in options:
                self.spellings.setdefault(name.upper(), name)

    def _members(self, kind: str, instance: str, word: str) -> list[_Label]:
        """A number or a set's name, which may follow that of an instance and a dot."""
        for owner, name in ((instance, word.upper()), word.upper().partition(".")[::2]):
            if name.isdecimal():
                return [(owner, int(name))]
            if (kind, owner, name) in self.sets:
                return self.sets[kind, owner, name]
        raise ValueError(f"the set {word[:40]!r} is used before it is defined")


def read_abaqus(path: Path, text: str) -> MeshContent:
    cards = list(_cards(_lines(path, text, 0)))
    keywords = {keyword for keyword, options, rows in cards if rows or options}
    if found := keywords.intersection(_NOT_READ):
        raise ValueError(
            f"*{min(found)} is not read; write the mesh with all its nodes and elements in place"
        )
    notes = []
    if ties := sorted(keywords.intersection(_TIES)):
        notes.append(f"constraints are not used ({listing(ties)}), so only shared nodes join the parts")
    if any("AX" in options.get("TYPE", "").upper() for keyword, options, _ in cards if keyword == "ELEMENT"):
        notes.append("the axisymmetric elements are taken as plane ones")
    try:
        return _content(_assemble(cards), notes)
    except KeyError as error:
        (key,) = error.args
        problem = (
            f"node or element {key[1]} is used, but not defined"
            if isinstance(key, tuple)
            else f"{key} is missing"
        )
        raise ValueError(problem) from None


def _assemble(cards: list[_Card]) -> _Assembly:
    """A part counts once for each of its instances, or once if the file has none."""
    assembly = _Assembly()
    parts: dict[str, list[_Card]] = defaultdict(list)
    has_instances = any(keyword == "INSTANCE" for keyword, _, _ in cards)
    part = instance = ""
    placement: list[list[str]] = []
    for card in cards:
        keyword, options, rows = card
        if keyword in ("PART", "ENDPART"):
            part = options.get("NAME", "").upper()
        elif keyword == "INSTANCE":
            instance, placement = options["NAME"].upper(), rows
            for own in parts[options["PART"].upper()]:
                assembly.add(own, instance)
        elif keyword == "ENDINSTANCE":
            assembly.place(instance, placement)
            instance = ""
        elif part and has_instances:
            parts[part].append(card)
        else:
            assembly.add(card, instance or part)
    return assembly


def _content(assembly: _Assembly, notes: list[str]) -> MeshContent:
    numbers = {label: number for number, label in enumerate(assembly.nodes)}
    points = np.reshape(list(assembly.nodes.values()), (-1, 3))

    def as_blocks(elements: list[tuple[str, list[_Label]]]) -> list[CellBlock]:
        by_kind = defaultdict(list)
        for kind, nodes in elements:
            by_kind[kind].append([numbers[node] for node in nodes])
        return [CellBlock(kind, _ends_first(kind, np.array(rows), points)) for kind, rows in by_kind.items()]

    blocks, sets, node_sets = as_blocks(list(assembly.elements.values())), [], []
    for (kind, _, key), members in assembly.sets.items():
        if (name := assembly.spellings.get(key)) and kind == "ELSET":
            sets += [(name, block) for block in as_blocks([assembly.elements[label] for label in members])]
        elif name:
            node_sets.append((name, np.array([numbers[label] for label in members])))
    for name, faces in assembly.surfaces.items():
        sets += [(name, block) for block in as_blocks([(FACET_KINDS[len(face)], face) for face in faces])]
    # A group may be given both as elements and as all their nodes. Then the elements are what is meant.
    in_elements = {name: block.nodes for name, block in sets}
    node_sets = [
        (name, nodes) for name, nodes in node_sets if not np.isin(in_elements.get(name, -1), nodes).all()
    ]
    sets += zip((name for name, _ in node_sets), facets_among(blocks, [nodes for _, nodes in node_sets]))
    return collect(points, *with_sets(blocks, sets), notes)


def _ends_first(kind: str, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Abaqus puts a line's third node between its ends, and meshio writes it last."""
    if kind != "line3":
        return nodes
    x = points[nodes]
    return np.take_along_axis(
        nodes, np.linalg.norm(x - x.mean(axis=1, keepdims=True), axis=2).argsort()[:, ::-1], 1
    )


def _element(name: str) -> tuple[str, int]:
    """meshio's name, and the number of nodes."""
    from meshio._common import num_nodes_per_cell

    for start, kinds in _ELEMENTS.items():
        match = re.fullmatch(rf"(?:{start})(\d+)(?:[A-Z]+\d?)?", name.upper())
        if match and int(match[1]) in kinds:
            kind = "line3" if re.match("B[23]2", name.upper()) else kinds[int(match[1])]
            return kind, num_nodes_per_cell[kind]
    raise ValueError(
        f"elements of type {name[:40]!r} are not read; use those of a continuum or a shell, "
        "with 4, 8, 10 or 20 nodes in a solid"
    )


def _generated(row: list[str]) -> list[str]:
    first, last, step = map(int, [*row, "1"][:3])
    count_cells([len(numbers := range(first, last + 1, step))])
    return list(map(str, numbers))


def _lines(path: Path, text: str, depth: int) -> Iterator[str]:
    """Without comments, and with what is included. A keyword's line may run on after a comma."""
    for line in re.sub(r"(?m)^([ \t]*\*\w.*,)\s*\n(?=\s*[A-Za-z].*=)", r"\1", text).splitlines():
        if match := _INPUT.match(line := line.strip()):
            if match[1].upper() != "INCLUDE":  # The file holds this keyword's rows.
                yield line
            if depth == MAX_INCLUDE_DEPTH:
                raise ValueError(f"*INCLUDE is over the limit of {MAX_INCLUDE_DEPTH} levels")
            with naming(name := match[2].strip().strip('"').replace("\\", "/")):
                included = decode(read_bytes(path.parent / name))
            yield from _lines(path, included, depth + 1)
        elif line and not line.startswith("**"):
            yield line


def _cards(lines: Iterator[str]) -> Iterator[_Card]:
    rows: list[list[str]] = []
    for line in lines:
        words = [word.strip().strip('"') for word in line.rstrip(", ").split(",")]
        if line.startswith("*"):
            pairs = (word.partition("=") for word in words[1:])
            options = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
            yield words[0][1:].replace(" ", "").upper(), options, (rows := [])
        else:
            rows.append(words)
