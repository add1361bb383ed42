# conda env create -f containers/environment.yml && conda activate darcyx && pip install --no-deps .
name: darcyx
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=*real*
  - petsc4py
  - c-compiler
  - click>=8.2
  - contourpy>=1.2
  - h5py>=3.11
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numpy>=2
  - pillow>=10.1
  - pint>=0.24
  - pip
  - pydantic>=2.9
  - python-gmsh>=4.13
  - rich>=13
  - scipy>=1.15
  - setuptools>=77
  - tomli-w>=1
