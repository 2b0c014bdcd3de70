"""Build with `python setup.py build_ext --inplace`, and then run `python main.py`."""

from Cython.Build import cythonize
from setuptools import Extension, setup

import mdpcg

loops = Extension("loops", ["loops.pyx"], include_dirs=[mdpcg.get_include()])
setup(ext_modules=cythonize(loops, build_dir="build"))
