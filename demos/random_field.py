"""The paper's third experiment: a point source in a random field of two values."""

from _paper import run

run("random-field", "random_field", __doc__)
