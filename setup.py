"""Compiles each ext/PACKAGE/NAME.pyx into the module rtdaq.PACKAGE._NAME."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Vector code is chosen at run time, so there is no -march. With contraction off, a processor that has fused
# multiply-add rounds like one that has not, and a kernel gives the same bits in the office as on the cart.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
DIRECTIVES = {"language_level": 3, "boundscheck": False, "wraparound": False, "cdivision": True}
# Cython's memoryview support takes longer to compile than most kernels. It is built once, into this module,
# whose generated C file must have the same name.
SHARED = "rtdaq._cython"

extensions = [
    Extension(
        f"rtdaq.{source.parent.name}._{source.stem}",
        [str(source)],
        include_dirs=[str(source.parent)],
        depends=[str(header) for header in source.parent.iterdir() if header.suffix in (".h", ".pxi")],
        extra_compile_args=FLAGS,
    )
    for source in sorted(Path("ext").glob("*/*.pyx"))
]
setup(
    ext_modules=cythonize(
        [Extension(SHARED, ["_cython.c"], extra_compile_args=FLAGS), *extensions],
        build_dir="build/cython",
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=SHARED,
    ),
    options={"build_ext": {"parallel": 2}},
)
