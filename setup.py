"""Builds the C kernel. Without a compiler the install still succeeds, and runs on SciPy."""

import sys
from glob import glob

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

# No contraction: the kernel's literal form must round exactly where sosfilt does.
GCC_FLAGS = ["-std=c11", "-O3", "-g0", "-ffp-contract=off", "-fvisibility=hidden"]
MSVC_FLAGS = ["/std:c11", "/O2", "/fp:precise"]
RELAY = ["streamfilt/live/child/hosts/relay"] if sys.platform == "linux" else []


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        extension.extra_compile_args = MSVC_FLAGS if msvc else GCC_FLAGS
        super().build_extension(extension)


setup(
    # The presets stay in configs/, and are installed as streamfilt/presets/.
    packages=[*find_packages(include=["streamfilt*"]), "streamfilt.presets"],
    package_dir={"streamfilt.presets": "configs"},
    ext_modules=[
        Extension(
            "streamfilt.engine._kernel",
            sources=[*sorted(glob("streamfilt/engine/kernel/*.c")), *(f"{r}.c" for r in RELAY)],
            depends=[*sorted(glob("streamfilt/engine/kernel/*.h")), *(f"{r}.h" for r in RELAY)],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
