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
  - pip
  - setuptools>=77
  - click>=8.2
  - contourpy>=1.2
  - coolprop>=6.6
  - python-gmsh>=4.13
  - h5py>=3.11
  - matplotlib-base>=3.10.7
  - meshio>=5.3.5
  - numpy>=2
  - openpyxl>=3.1
  - pillow>=10
  - pint>=0.24.4
  - pyamg>=5.3
  - pydantic>=2.9
  - pyogrio>=0.10
  - pyproj>=3.7
  - python-calamine>=0.5
  - rasterio>=1.4
  - rich>=13
  - scipy>=1.15
  - shapely>=2.1
  - tomli-w>=1
  - python-tzdata>=2024.1
