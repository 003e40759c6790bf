"""The manual's code and the demos run, and its links lead somewhere."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from problems import COMM, ignore_coverage

pytestmark = ignore_coverage
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S))


@pytest.fixture
def run(folder, monkeypatch):
    """Runs a script with arguments, in an empty folder."""
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.syspath_prepend(ROOT / "demos")

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        runpy.run_path(str(script), run_name="__main__")
        COMM.barrier()

    return run


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_the_code_of_a_page_prints_what_the_page_shows(page, run, capsys):
    exec(compile(code_of(page), page.name, "exec"), {"__name__": "__main__"})
    printed = COMM.bcast(capsys.readouterr().out)
    for shown in re.findall(r"^```\n\n```text\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S):
        assert shown in printed


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8").lower(), flags=re.M)
                anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name}: {target}#{anchor}"


def test_the_reference_is_current():
    made = runpy.run_path(str(ROOT / "docs/make_api.py"))["reference"]()
    assert made == (ROOT / "docs/api.md").read_text(encoding="utf-8"), "Run docs/make_api.py."


def agree(share):
    return lambda ours, fine: abs(ours - fine) <= share * abs(fine)


# What a demo prints, with # for a number, and what must be true of those numbers
CLAIMS = {
    "composite.py": (
        "# at the grip, # at the rollers",
        lambda pull, hold: pull > 0 and agree(1e-3)(-hold, pull),
    ),
    "cube.py": ("multiscale: #.*fine: #", agree(0.01)),
    "heat.py": ("peak #, estimated error #%", lambda peak, percent: peak > 0.1 and 0 < percent < 5),
    "hyperelastic.py": ("step: #, and # by", lambda sag, linear: 0.5 * linear < sag < 0.99 * linear),
    "inversion.py": ("misfit: # at first, # at last", lambda first, last: last < first / 2),
    "monte_carlo.py": ("# multiscale, # fine", agree(0.01)),
    "part.py": ("# multiscale, # fine", agree(0.01)),
    "plate_with_hole.py": ("multiscale +#.*\nfine +#", agree(0.01)),
    "stripes.py": ("Relative energy error: #", lambda error: error < 0.01),
    "tracer.py": ("curves: #.*injected: #", lambda apart, highest: apart < 1e-3 and highest < 1 + 1e-8),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "demo", sorted({path.name for path in ROOT.glob("demos/[a-z]*.py")} - {"contrast_study.py"})
)
def test_a_demo_prints_sound_numbers_and_writes_what_it_says(demo, run, folder, capsys):
    run(ROOT / "demos" / demo, "--quick")
    printed = COMM.bcast(capsys.readouterr().out)
    if demo in CLAIMS:
        pattern, holds = CLAIMS[demo]
        found = re.findall(pattern.replace("#", r"(-?\d[\d.e+-]*)"), printed, re.S)
        assert found and all(holds(*np.array(each, float, ndmin=1)) for each in found), printed
    assert not re.search(r"\b(nan|inf)\b", printed)
    for name in re.search(r"Wrote (.*)", printed)[1].split(" and "):
        assert (folder / name).stat().st_size > 100
        assert not name.endswith(".png") or imread(folder / name).std() > 0.05


@pytest.mark.slow
def test_the_study_resumes_and_refuses_other_settings(run, folder):
    table = folder / "study.csv"
    study = [
        ROOT / "demos/contrast_study.py",
        "--quick",
        "--coarse",
        "2",
        "--fine",
        "16",
        "--output",
        table.name,
    ]
    study += ["--coefficients", "balls", "--alphas", "0.01", "--layers", "0", "1"]
    run(*study)
    whole = [line.rpartition(",") for line in table.read_text().splitlines()[1:]]
    assert len(whole) == 12 and (folder / "study_balls.png").exists()

    COMM.barrier()
    if COMM.rank == 0:  # As if it was killed in the middle of a row
        table.write_bytes(table.read_bytes()[:-150])
    run(*study)
    resumed = [line.rpartition(",") for line in table.read_text().splitlines()[1:]]
    assert sorted(row[0] for row in resumed) == sorted(row[0] for row in whole)
    assert sorted(float(row[2]) for row in resumed) == pytest.approx(
        sorted(float(row[2]) for row in whole), abs=1e-9
    )

    before = table.read_bytes()
    with pytest.raises(SystemExit, match="other settings" if COMM.rank == 0 else "1"):
        run(*study, "--seed", "1")
    assert table.read_bytes() == before
