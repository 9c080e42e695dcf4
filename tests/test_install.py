import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.install


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True)
    return {
        "wheel": next(folder.glob("*.whl")),
        "sdist": next(folder.glob("*.tar.gz")),
        "git": f"git+{ROOT.as_uri()}",
    }


@pytest.mark.parametrize(
    ("source", "pandas"), [("wheel", "pandas>=3"), ("sdist", "pandas<3"), ("git", "pandas")]
)
def test_the_demo_runs_in_a_clean_environment(sources, tmp_path, source, pandas):
    def run(program, *arguments):
        return subprocess.check_output(
            [tmp_path / "env" / "bin" / program, *arguments], cwd=tmp_path, text=True
        )

    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    run(
        "pip",
        "install",
        "--no-compile",
        "--constraint",
        ROOT / "constraints.txt",
        sources[source],
        pandas,
    )
    assert "95% interval" in run("cbate", "demo", "--report", "report.html")
    assert "E-value" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not {"nbdev", "econml", "causallib"} & set(run("pip", "list").split())


def test_the_declared_minimum_versions_work(tmp_path):
    settings = ConfigParser()
    settings.read(ROOT / "settings.ini")
    oldest = [
        line.split(",")[0].replace(">=", "==") for line in settings["requirements"]["core"].split()
    ]
    tools = ["pytest", "hypothesis", "polars", "statsmodels"]
    python = tmp_path / "bin" / "python"
    subprocess.run([sys.executable, "-m", "venv", tmp_path], check=True)
    subprocess.run([python, "-m", "pip", "install", "--no-compile", *oldest, *tools], check=True)
    suites = [
        "estimator",
        "effects",
        "arms",
        "files",
        "real_files",
        "storage",
        "design",
        "types",
        "baseline",
    ]
    subprocess.run(
        [python, "-m", "pytest", "-q", *(f"tests/test_{name}.py" for name in suites)],
        cwd=ROOT,
        check=True,
    )
