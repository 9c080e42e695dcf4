"""Find Quarto on PATH, or install it into this checkout's environment."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

_CONSTRAINTS = Path(__file__).parent.parent / "constraints.txt"


def _pinned_version() -> str:
    [version] = re.findall(r"(?m)^quarto-cli==(\S+)", _CONSTRAINTS.read_text(encoding="utf-8"))
    return version


def _from_conda_forge(manager: str, prefix: Path) -> list[str]:
    version = _pinned_version()
    # Written last, so that an interrupted install is redone.
    stamp = prefix / f"quarto-{version}.stamp"
    if not stamp.exists():
        print(f"Installing Quarto {version} from conda-forge into {prefix}", flush=True)
        shutil.rmtree(prefix, ignore_errors=True)
        create = [manager, "create", "--yes", "--quiet", "--prefix", str(prefix)]
        channel = ["--override-channels", "--channel", "conda-forge"]
        subprocess.run([*create, *channel, f"quarto={version}"], check=True)
        stamp.touch()
    # This build finds its own files only in an activated environment.
    return [manager, "run", "--prefix", str(prefix), "quarto"]


def _from_pypi(environment: Path) -> list[str]:
    # Its dependencies are for executing notebooks, and ours are rendered from stored outputs.
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
    subprocess.run([*install, f"quarto-cli=={_pinned_version()}"], check=True)
    return [str(environment / "bin" / "quarto")]


def quarto_command(environment: Path = Path(sys.prefix)) -> list[str]:
    """The words that start Quarto, which is first installed in `environment` if need be."""
    if quarto := shutil.which("quarto"):
        return [quarto]
    if manager := shutil.which("micromamba") or shutil.which("conda"):
        return _from_conda_forge(manager, environment / "quarto")
    return _from_pypi(environment)
