# For conda and Binder. tests/project/test_project.py keeps this in step with pyproject.toml.
name: tthjb
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - numpy>=2.0
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - cloudpickle>=3.0
  - filelock>=3.13
  - ipykernel>=6.29
  - ipython>=8.18
  - ipywidgets>=8.1
  - joblib>=1.3
  - jupyter_client>=8.6
  - jupyterlab>=4.2
  - markdownify>=1.1
  - matplotlib>=3.9
  - nbformat>=5.10
  - nbval>=0.11
  - papermill>=2.6
  - psutil>=5.9
  - scikit-fem>=10
  - traitlets>=5.14
  - pip
  - pip:
      - defusedcsv>=3.0
      - -e .
