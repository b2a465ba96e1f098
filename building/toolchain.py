"""The C compiler and Python's headers. Run as a script, it prints what a build must install."""

import os
import shlex
import shutil
import sys
import sysconfig
import tomllib
from pathlib import Path


def has_compiler() -> bool:
    """Whether the machine has a C compiler. On Windows, setuptools finds or asks for MSVC."""
    return sys.platform == "win32" or _system_compiler() is not None


def extra_requirements() -> list[str]:
    return [] if has_compiler() else ["ziglang>=0.13"]


def choose_compiler() -> bool:
    """Tell setuptools which compiler to run. Returns whether that is Zig's, from PyPI."""
    if sys.platform == "win32":
        return False
    compiler = _system_compiler()
    if compiler is None:
        # Without a named processor, Zig would use every instruction of the machine that it is on.
        zig = shlex.join([sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"])
        shared = "-shared -undefined dynamic_lookup" if sys.platform == "darwin" else "-shared"
        os.environ.update(CC=zig, LDSHARED=f"{zig} {shared}", CFLAGS="-DNDEBUG -fwrapv")
    elif compiler != _preferred_compiler():
        os.environ["CC"] = compiler
    return compiler is None or "ziglang" in compiler


def require_headers() -> None:
    if not (Path(sysconfig.get_path("include")) / "Python.h").exists():
        version = f"{sys.version_info.major}.{sys.version_info.minor}"
        sys.exit(
            "mergeable is compiled when it is built, which needs Python's C headers. Install "
            f"python{version}-dev on Debian and Ubuntu, python{version}-devel on Fedora, RHEL and "
            "Amazon Linux, or python3-dev on Alpine."
        )


def _preferred_compiler() -> str:
    return os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"


def _system_compiler() -> str | None:
    """Python names the compiler that it was built with, which this machine need not have."""
    commands = (_preferred_compiler(), "cc", "gcc", "clang")
    return next((each for each in commands if shutil.which(shlex.split(each)[0])), None)


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
    print(*project["build-system"]["requires"], *extra_requirements(), sep="\n")
