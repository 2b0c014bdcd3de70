"""The compiled extensions, and the headers that ship with them. The rest is in pyproject.toml."""

from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from pybind11.setup_helpers import Pybind11Extension
from setuptools import Extension, setup
from setuptools.command.build_py import build_py

# No -march and no -ffast-math: the core picks its kernels at run time, and relies on infinities.
core = Pybind11Extension(
    "mdpcg._core",
    ["csrc/bindings.cpp"],
    include_dirs=["csrc/include"],
    depends=sorted(str(path) for path in Path("csrc").rglob("*.*") if "tests" not in path.parts),
    cxx_std=17,
    extra_compile_args=["-O2", "-fno-math-errno", "-fno-wrapv", "-pthread"],
    extra_link_args=["-pthread"],
)

agents = Extension(
    "mdpcg._evaluate.agents", ["src/mdpcg/_evaluate/agents.pyx"], include_dirs=[np.get_include()]
)


class BuildWithHeaders(build_py):
    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            self.copy_tree("csrc/include", str(Path(self.build_lib, "mdpcg", "include")))


setup(
    ext_modules=[core, *cythonize(agents, build_dir="build")],
    cmdclass={"build_py": BuildWithHeaders},
)
