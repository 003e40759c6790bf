"""The paper's second experiment: conductive balls of random size around random coarse nodes."""

from _paper import run

run("balls", "random_balls", __doc__)
