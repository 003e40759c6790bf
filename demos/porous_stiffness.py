"""How pores soften a ceramic: the effective stiffness of periodic pictures with more and more round pores.

The pores overlap at random, so the moduli fall well below the bounds that the porosity alone gives.
"""

import numpy as np
from _common import report, report_files, require_positive, start

import lod_fenicsx as lod
from lod_fenicsx import plotting

YOUNG, POISSON, RADIUS, MOST_PORES = 380.0, 0.22, 0.04, 96  # alumina, in GPa

options = start(
    __doc__,
    ["porous_stiffness.png"],
    cells=(200, 40, "pixels along each side"),
    steps=(8, 2, "porosities"),
    seed=(0, 0, "the seed of the pores"),
)
require_positive(options, "cells", "steps")
pixels = (np.stack(np.indices((options.cells,) * 2), axis=-1) + 0.5) / options.cells
centres = np.random.default_rng(options.seed).random((MOST_PORES, 2))
distances = np.linalg.norm((pixels[:, :, None] - centres + 0.5) % 1 - 0.5, axis=-1)

rows = []
report("porosity   Young x   Young y      bulk     shear")
for pores in np.linspace(0, MOST_PORES, options.steps + 1).astype(int):
    is_pore = (distances[:, :, :pores] < RADIUS).any(axis=-1)
    found = lod.effective_stiffness(np.where(is_pore, 0, YOUNG), POISSON)
    report(
        f"{is_pore.mean():8.3f}"
        + "".join(f"{each:10.1f}" for each in (*found.young, found.bulk, found.shear))
    )
    rows.append([is_pore.mean(), found.bulk, found.voigt[0, :2].mean(), found.shear, found.voigt[2, 2]])

porosity, *moduli = np.transpose(rows)
figure, (picture, curves) = plotting.panels(1, 2)
picture.imshow(is_pore.T, cmap="gray_r", origin="lower", extent=(0, 1, 0, 1))
picture.set(title="the most porous picture")
for name, colour, values, bound in (("bulk", "C0", *moduli[:2]), ("shear", "C1", *moduli[2:])):
    curves.plot(porosity, values, "o-", color=colour, label=f"{name} modulus")
    curves.plot(porosity, bound, "--", color=colour, label="its Voigt bound")
curves.set(xlabel="porosity", ylabel="GPa", ylim=(0, None), title="plane strain")
curves.legend()
plotting.save_figure(figure, options.files[0])
report_files(options)
