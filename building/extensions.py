"""How the Cython modules are compiled.

Every `.pyx` file in the package is a module. One that says so in its first lines is also compiled
for AVX2 and for AVX-512, into folders of those names beside it; `mergeable/_forms.py` chooses one.
"""

import os
import platform
import shutil
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension
from setuptools.command.build_ext import build_ext
from toolchain import choose_compiler, require_headers

IN_EVERY_FORM = "This module is compiled for each instruction set."

# Cython's support code for memory views goes into this module, and not into each of the others.
SUPPORT_MODULE = "mergeable._cython_support"

# With this variable, the build checks every index, and has AddressSanitizer and
# UndefinedBehaviorSanitizer.
SANITIZE = bool(os.environ.get("MERGEABLE_SANITIZE"))

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "auto_pickle": False,
    "annotation_typing": False,
    "autotestdict": False,
    "binding": False,
    "embedsignature": True,
    "embedsignature.format": "clinic",
}

_AVX2 = ["-mavx2", "-mbmi", "-mbmi2", "-mlzcnt", "-mpopcnt"]
_AVX512 = [*_AVX2, "-mavx512f", "-mavx512bw", "-mavx512cd", "-mavx512dq", "-mavx512vl"]
FORM_FLAGS = {
    "gcc": {"avx2": _AVX2, "avx512": _AVX512},
    "zig": {"avx2": ["-mcpu=x86_64_v3"], "avx512": ["-mcpu=x86_64_v4"]},
    "msvc": {"avx2": ["/arch:AVX2"], "avx512": ["/arch:AVX512"]},
}
_GENERATED = Path("build", "cython")


def flags(is_hot: bool) -> list[str]:
    """Floats are never fused or reordered, so that every form and machine gives the same bytes."""
    if sys.platform == "win32":
        return ["/O2", "/fp:precise"]
    common = ["-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing", "-fwrapv"]
    common.append("-Wno-unused-function")  # Cython writes some functions that it never calls.
    if SANITIZE:
        return [*common, "-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    unrolling = ["-funroll-loops"] if is_hot else []
    return [*common, "-O3", *unrolling, "-g0", "-fvisibility=hidden"]


def is_in_every_form(source: Path) -> bool:
    return IN_EVERY_FORM in source.read_text("utf-8")


def extensions() -> list[Extension]:
    """The modules, as setuptools first sees them. `BuildExtensions` translates them to C."""
    return [
        Extension(".".join(source.with_suffix("").parts), [source.as_posix()])
        for source in sorted(Path("mergeable").rglob("*.pyx"))
    ]


class BuildExtensions(build_ext):
    def finalize_options(self) -> None:
        require_headers()
        toolchain = "zig" if choose_compiler() else "msvc" if sys.platform == "win32" else "gcc"
        modules = self.distribution.ext_modules
        if modules[0].sources[0].endswith(".pyx"):
            self.distribution.ext_modules = _translated(modules, FORM_FLAGS[toolchain])
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def run(self) -> None:
        if self.inplace:  # pip names a new folder each time, and then nothing would be up to date.
            self.build_lib = str(Path("build", "in-place"))
        super().run()

    def copy_extensions_to_source(self) -> None:
        for module in self.extensions:
            Path(*module.name.split(".")).parent.mkdir(exist_ok=True)
        super().copy_extensions_to_source()


def _translated(modules: list[Extension], form_flags: dict[str, list[str]]) -> list[Extension]:
    hot = {module.name for module in modules if is_in_every_form(Path(module.sources[0]))}
    support = Extension(SUPPORT_MODULE, [SUPPORT_MODULE.replace(".", "/") + ".c"])
    translated = cythonize(
        [*modules, support],
        build_dir=str(_GENERATED),
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=SUPPORT_MODULE,
        nthreads=os.cpu_count() if sys.platform == "linux" else 0,
    )
    headers = [path.as_posix() for path in Path("mergeable").rglob("*.h")]
    for module in translated:
        module.include_dirs = ["."]
        module.depends = headers
        module.extra_compile_args = flags(module.name in hot)
        module.extra_link_args = [flag for flag in flags(False) if "sanitize=" in flag]
    other_forms = [
        _in_form(module, form, own_flags)
        for module in translated
        if module.name in hot and _is_x86()
        for form, own_flags in form_flags.items()
    ]
    return other_forms + translated  # The slowest come first, so that no core waits at the end.


def _in_form(module: Extension, form: str, own_flags: list[str]) -> Extension:
    """The C file is copied, since setuptools names an object file after its source."""
    source = Path(module.sources[0])
    copy = source.parent / form / source.name
    copy.parent.mkdir(exist_ok=True)
    shutil.copy2(source, copy)
    package, _, name = module.name.rpartition(".")
    return Extension(
        f"{package}.{form}.{name}",
        [copy.as_posix()],
        include_dirs=module.include_dirs,
        depends=module.depends,
        extra_compile_args=module.extra_compile_args + own_flags,
        extra_link_args=module.extra_link_args,
    )


def _is_x86() -> bool:
    """On macOS, ARCHFLAGS names the processors to build for."""
    target = os.environ.get("ARCHFLAGS") or platform.machine()
    return "arm" not in target and ("x86_64" in target or "AMD64" in target)
