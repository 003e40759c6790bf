"""The paper's first experiment: thin conductive stripes through the coarse nodes."""

from _paper import run

run("stripes", "stripes", __doc__)
