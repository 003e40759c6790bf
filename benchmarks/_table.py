"""Markdown tables. It starts no MPI, so that scripts which call mpirun can use it."""


def row(*entries):
    print("|", " | ".join(map(str, entries)), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))
