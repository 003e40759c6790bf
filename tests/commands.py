"""The command, as the tests of its files run it."""

import json

from problems import COMM

from lod_fenicsx.cli import main


def summary_or_error(capsys, arguments):
    capsys.readouterr()
    status = main([*arguments, "--json", "--quiet"])
    out, err = COMM.bcast(tuple(capsys.readouterr()))
    return err if status else json.loads(out)
