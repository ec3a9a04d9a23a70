"""Compile the C++ core into the wheel. If that fails, the wheel is pure Python."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

CORE = Path(__file__).parent / "src" / "jaxrel" / "_core"
# Without contraction, no result depends on how the compiler happened to vectorise it.
FLAGS = [
    *("-x", "c++", "-std=c++17", "-O2", "-fno-exceptions", "-fno-rtti", "-fno-strict-aliasing"),
    *("-ffp-contract=off", "-fno-math-errno", "-pthread", "-Wall", "-Wextra"),
]
BUILDS: dict[str, list[str]] = {"portable": []}
if platform.machine() == "x86_64":
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = [*BUILDS["avx2"], "-mavx512f", "-mavx512dq", "-mavx512vl"]


def compilers() -> Iterator[list[str]]:
    """The commands to try: the system's, and then the one from PyPI."""
    if found := system_compiler():
        yield found
    if importlib.util.find_spec("ziglang"):
        # As a C compiler it does not build the C++ library, which takes minutes. Unless told, it
        # would use every instruction of this processor.
        yield [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-g0"]


def system_compiler() -> list[str] | None:
    """`CXX` if it is set, else the first of the usual names; provided that it works."""
    names = [os.environ["CXX"]] if os.environ.get("CXX") else ["c++", "g++", "clang++"]
    for command in map(shlex.split, names):
        if shutil.which(command[0]):
            trial = [*command, *FLAGS, "-fsyntax-only", str(CORE / "call.h")]
            if subprocess.run(trial, capture_output=True).returncode == 0:
                return command
    return None


def ffi_headers() -> Path:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise FileNotFoundError("jaxlib, which has XLA's headers, is not installed")
    return Path(jaxlib.origin).parent / "include"


def build_core(compiler: list[str], folder: Path) -> list[Path]:
    """One library for each set of vector instructions. `CXXFLAGS` adds to the flags."""
    shared = ["-shared", "-fPIC", "-fvisibility=hidden", "-isystem", str(ffi_headers())]
    flags = [*FLAGS, *shared, *shlex.split(os.environ.get("CXXFLAGS", ""))]

    def build(name: str) -> Path:
        library = folder / f"core_{name}.so"
        command = [*compiler, *flags, *BUILDS[name], str(CORE / "core.cc"), "-o", str(library)]
        subprocess.run(command, check=True)
        return library

    with ThreadPoolExecutor() as pool:
        return list(pool.map(build, BUILDS))


class CoreHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return ["ziglang>=0.13"] if os.name == "posix" and not system_compiler() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        folder = CORE if version == "editable" else Path(self._scratch.name)
        for compiler in compilers() if os.name == "posix" else ():
            try:
                libraries = build_core(compiler, folder)
            except (OSError, subprocess.CalledProcessError) as error:
                self.app.display_warning(f"jaxrel's core could not be compiled: {error}")
                continue
            if version != "editable":
                build_data["force_include"] |= {str(x): f"jaxrel/_core/{x.name}" for x in libraries}
            # The core uses nothing of Python's, so one wheel serves every version of it.
            system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{system}")
            return
        self.app.display_warning("jaxrel is built without its core, and will run on pure JAX.")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
