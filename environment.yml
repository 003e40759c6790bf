name: lod-fenicsx
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - libblas=*=*openblas
  - scipy
  - numba
  - threadpoolctl
  - tqdm
  - matplotlib-base
  - h5py
  - meshio
  - pillow
  - tifffile
  - charset-normalizer
  - pytest
  - ruff
  - mypy
  - pip
  - hatchling
  - editables
  - pip:
      - imagecodecs # conda-forge's build needs another Blosc than DOLFINx's ADIOS2.
      - opm # Only the tests use it, to compare the reading of decks. It is GPL.
