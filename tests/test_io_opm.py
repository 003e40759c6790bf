"""Seeded random decks give what OPM's parser makes of them. The package itself never uses OPM."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

from lod_fenicsx.io import load_field

parser, ecl_state = (pytest.importorskip(f"opm.io.{name}") for name in ("parser", "ecl_state"))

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
