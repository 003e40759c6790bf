"""Seeded random decks give what OPM's parser makes of them. The package itself never uses OPM."""

from functools import partial

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from lod_fenicsx.cli import main
from lod_fenicsx.io import load_field
from lod_fenicsx.runtime.parallel import on_root

parser, ecl_state = (pytest.importorskip(f"opm.io.{name}") for name in ("parser", "ecl_state"))

COMM = MPI.COMM_WORLD
MILLIDARCY = 9.869232667160130e-16
SPELLINGS = {"PERMX": ["PERMX", "PERMR"], "PERMY": ["PERMY", "PERMTHT"], "PERMZ": ["PERMZ"]}


class RandomDeck:
    def __init__(self, seed, folder):
        self.rng, self.folder = np.random.default_rng(seed), folder
        self.shape = self.box = self.rng.integers(2, 5, 3)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def keyword(self, name):
        remark = self.pick("", "", "  tuned", " in m/s", " 2019 model", " -- it's new /", "  =====")
        return self.pick(name, name, name.lower()) + remark + "\n"

    def array_name(self):
        return self.pick(*self.pick(*SPELLINGS.values()))

    def array(self, name, count, *choices):
        words = []
        while count:
            repeats = self.rng.integers(1, min(count, 4) + 1)
            words.append(f"{repeats}*{self.pick(*choices)}" if repeats > 1 else self.pick(*choices) or "1*")
            count -= repeats
        body = "".join(word + self.pick(" ", "\t", "\n", " -- 9\n") for word in words)
        return self.keyword(name) + body + self.pick("/\n", "/ the end\n")

    def ranges(self):
        ranges = np.sort([self.rng.integers(1, n + 1, 2) for n in self.shape])
        return ranges, " ".join(map(str, ranges.ravel()))

    def start(self):
        nx, ny, nz = self.shape
        title = self.pick("", "TITLE\n\n", "TITLE\nPERMX study\n", "TITLE\n-- none\n")
        text = f"RUNSPEC\n{title}DIMENS\n{nx} {ny} {nz} /\nOIL\nWATER\nGRID\nTOPS\n{nx * ny}*0 /\n"
        text += f"DX\n{nx * ny * nz}*2 /\nDY\n{nx * ny}*3 /\nDZ\n{nx * ny}*1 /\nPORO\n{nx * ny * nz}*0.2 /\n"
        for names in SPELLINGS.values():
            if self.pick(True, True, False):
                text += self.array(self.pick(*names), nx * ny * nz, "1", "2.5", "1D2")
            else:  # Only the top layer is given, and perhaps the lowest.
                for k in self.pick([1], [1, nz], [nz, 1]):
                    text += f"BOX\n1 {nx} 1 {ny} {k} {k} /\n{self.array(names[0], nx * ny, '4', '5')}ENDBOX\n"
        return text

    def operation(self):
        name = self.pick("MULTIPLY", "ADD", "EQUALS", "MINVALUE", "MAXVALUE", "COPY")
        text = self.keyword(name)
        for _ in range(self.pick(1, 2, 3)):
            second = self.array_name() if name == "COPY" else self.pick(0.5, 3)
            box = self.pick("", "6*", "2 2", "4* 1 1", self.ranges()[1])
            text += f"{self.pick('{}', '{!r}').format(self.array_name())} {second} {box} /\n"
        return text + "/\n"

    def step(self):
        kind = self.pick("operation", "operation", "values", "pores", "box", "endbox", "skip", "include")
        if kind == "values":
            return self.array(self.array_name(), self.box.prod(), "8", "0.125", "")
        if kind == "pores":
            return self.array(self.pick("ACTNUM", "PORO", "NTG", "MULTPV"), self.box.prod(), "0", *"1" * 9)
        if kind == "box":
            ranges, text = self.ranges()
            self.box = np.ptp(ranges, axis=1) + 1
            return self.keyword("BOX") + text + " /\n"
        if kind == "endbox":
            self.box = self.shape
            return self.keyword("ENDBOX")
        if kind == "skip":
            return (
                self.keyword(self.pick("SKIP", "SKIP100", "SKIP300"))
                + self.operation()
                + self.keyword("ENDSKIP")
            )
        if kind == "include":
            text = self.step() + self.step()
            path = self.folder / str(self.rng.integers(10**9)) / "same.inc"
            path.parent.mkdir()
            path.write_text(text)
            return self.keyword("INCLUDE") + f"'{path.relative_to(self.folder)}' /\n"
        return self.operation()


def test_random_decks_are_read_as_opm_reads_them(tmp_path):
    compared, seeds = 0, range(MPI.COMM_WORLD.rank, 120, MPI.COMM_WORLD.size)
    for seed in seeds:
        deck, path = RandomDeck(seed, tmp_path), tmp_path / f"{seed}.DATA"
        path.write_text(deck.start() + "".join(deck.step() for _ in range(6)))
        try:
            state = ecl_state.EclipseState(parser.Parser().parse(str(path)))
            fields = {name: state.field_props().get_double_array(name) / MILLIDARCY for name in SPELLINGS}
        except (RuntimeError, ValueError):  # OPM refuses to operate on values that it copied downwards.
            continue
        compared += 1
        for name, theirs in fields.items():
            field = load_field(path, keyword=name, comm=MPI.COMM_SELF)
            ours = field.values.ravel("F")[~field.inactive.ravel("F")]
            assert_allclose(ours, theirs, rtol=1e-12, err_msg=f"{name} in {path}")
        assert_array_equal([widths[0] for widths in field.spacing], [2, 3, 1])
    assert compared > len(seeds) / 3


def random_pores(seed):
    """A deck of uneven boxes, whose pore volumes come from all that can bear on them."""
    deck = RandomDeck(seed, None)
    pick, (nx, ny, nz), cells = deck.pick, deck.shape, deck.shape.prod()
    text = f"RUNSPEC\nDIMENS\n{nx} {ny} {nz} /\nOIL\nWATER\n{pick('', 'FIELD', 'LAB')}\n"
    text += "AQUDIMS\n1 1 2* 1 1 /\nGRID\n"
    text += pick("", "GRIDUNIT\nFEET /\n", "GRIDUNIT -- of lengths\n'METRES' ' ' /\n", "GRIDUNIT\n/\n")
    for axis, n in zip("XYZ", deck.shape):
        text += deck.array(f"D{axis}V", n, "10", "25") + deck.array(f"PERM{axis}", cells, "1", "30")
    text += f"TOPS\n{nx * ny}*1500 /\n"
    if is_whole := pick(True, True, False):
        text += deck.array("PORO", cells, "0", *["0.1", "0.25"] * 4)
    else:
        text += f"EQUALS\nPORO 0.2 {deck.ranges()[1]} /\n/\n"
    for name, values in {"ACTNUM": "0 1 1 1 1 1 1", "NTG": "0 1 .5 .5 .8 1", "MULTPV": "2 1"}.items():
        text += pick("", deck.array(name, cells, *values.split()))
    text += pick("", "", deck.array("MULTNUM", cells, "1", "2") + "MULTREGP\n2 3 M /\n/\n")
    text += pick("", "", f"AQUNUM\n1 1 1 {nz} 50 20 0.3 400 2000 /\n/\n")
    for section in ("EDIT", "PROPS"):
        text += section + "\n"
        for _ in range(2):
            name = pick("PORV", "PORV", "MULTPV", "PORO", "NTG", "PERMX") if section == "EDIT" else "NTG"
            operation = pick("EQUALS", "MULTIPLY") if is_whole and name != "NTG" else "EQUALS"
            change = f"{operation}\n{name} {pick(0, 0.5, 0.5)} {deck.ranges()[1]} /\n/\n"
            text += pick("", change, change, deck.array(name, cells, "0.75", "0.5"))
    return text, deck.shape


def opm_state(path):
    return ecl_state.EclipseState(parser.Parser().parse(str(path)))


def coarsened(path, counts, *options):
    """What OPM makes of the deck that `upscale` writes, in a run of the default units."""
    coarse = path.with_name("coarse.grdecl")
    line = ["upscale", path, "--to", *counts, "--output", coarse, "--quiet", *options]
    assert main(list(map(str, line))) == 0
    run = path.with_name(f"run{COMM.rank}.DATA")
    run.write_text(
        "RUNSPEC\nDIMENS\n{} {} {} /\nOIL\nWATER\nGRID\nINCLUDE\ncoarse.grdecl /\n".format(*counts)
    )
    return opm_state(run), coarse.read_text()


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 60), marks=pytest.mark.slow)])
def test_the_coarse_deck_has_the_pore_volume_and_the_depth_that_opm_finds_in_the_input(folder, seeds):
    path, compared = folder / "fine.DATA", 0
    for seed in seeds:
        text, shape = random_pores(seed)
        on_root(COMM, partial(path.write_text, text))
        try:
            fine = opm_state(path)
            volumes, theirs = (fine.field_props().get_double_array(name) for name in ("PORV", "PERMX"))
        except (RuntimeError, ValueError):  # No cell is active, or one without a value is multiplied.
            continue
        finally:
            COMM.barrier()
        compared += 1
        field = load_field(path)
        assert_allclose(
            field.values.ravel("F")[~field.inactive.ravel("F")] * MILLIDARCY, theirs, err_msg=text
        )
        metres = 0.3048 if "FIELD" in text else 0.01 if "LAB" in text else 1
        first_cell = np.prod([metres * widths[0] for widths in field.spacing])
        assert first_cell == pytest.approx(fine.grid().getCellVolume(0))

        same, written = coarsened(path, shape)
        assert_allclose(same.field_props().get_double_array("PORV"), volumes, err_msg=text)
        assert same.grid().getCellDepth(0) == pytest.approx(fine.grid().getCellDepth(0))
        assert "\nNTG" not in written and "\nMULTPV" not in written
        coarse, _ = coarsened(path, (2, 1, 2), *["--floor", "1e-3"] * bool(theirs.any()))
        assert coarse.field_props().get_double_array("PORV").sum() == pytest.approx(volumes.sum())
    assert compared > len(seeds) / 2


def test_a_layer_keeps_its_thickness_depth_and_vertical_permeability(folder):
    path = folder / "fine.DATA"
    text = "DIMENS\n4 2 2 /\nDX\n16*10 /\nDY\n16*10 /\nDZ\n8*5 8*25 /\nTOPS\n8*900 /\nPORO\n16*0.1 /\n"
    on_root(COMM, partial(path.write_text, text + "NTG\n16*0.5 /\nPERMX\n16*80 /\nPERMZ\n12*1 4*3 /\n"))
    state, _ = coarsened(path, (2, 1, 1), "--layer", 1)
    for name, value in {"PERMX": 40 * MILLIDARCY, "PERMZ": 2 * MILLIDARCY, "PORV": 500}.items():
        assert_allclose(state.field_props().get_double_array(name), [value] * 2)
    assert state.grid().getCellDepth(0) == pytest.approx(917.5)
