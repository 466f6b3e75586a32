"""The declared dependencies, on the platforms and in the versions that they allow."""

import os
import re
import subprocess
import sys
import tomllib

import pytest
from conftest import ROOT, need

pytestmark = [pytest.mark.slow, pytest.mark.install]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PYTHONS = re.findall(r"Python :: (3\.\d+)", " ".join(PROJECT["classifiers"]))
WITH_METIS = ("x86_64-manylinux_2_28", "x86_64-apple-darwin", "aarch64-apple-darwin")
PLATFORMS = (*WITH_METIS, "aarch64-manylinux_2_28", "x86_64-pc-windows-msvc", "aarch64-pc-windows-msvc")
EXTRAS = "fast,metis,plot,files,pandas,dask,bench"  # those for a GPU, and PyTorch, are gigabytes each


def run(*command, cwd=ROOT):
    """uv does not read pip's settings, so it gets the certificates from them."""
    certificates = {"SSL_CERT_FILE": os.environ["PIP_CERT"]} if "PIP_CERT" in os.environ else {}
    environment = certificates | os.environ | {"PYTHONPATH": "", "MACOSX_DEPLOYMENT_TARGET": "14.0"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def uv(*arguments):
    return run(need("uv").find_uv_bin(), *arguments)


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.parametrize("python", PYTHONS)
def test_every_required_package_has_a_wheel(python, platform):
    target = ["--python", sys.executable, "--python-version", python, "--python-platform", platform]
    pins = uv("pip", "compile", "pyproject.toml", "--only-binary", ":all:", *target)
    assert "scipy==" in pins
    assert ("pymetis==" in pins) == (platform in WITH_METIS and python != "3.15")


def test_the_main_job_with_the_oldest_versions_and_warnings_as_errors(tmp_path):
    python = tmp_path / "env/bin/python"
    uv("venv", "--python", sys.executable, tmp_path / "env")
    uv("pip", "install", "--python", python, "--resolution", "lowest-direct", "--editable", f".[{EXTRAS}]")
    assert re.search(r"^numpy==2\.1\.0$", uv("pip", "freeze", "--python", python), re.MULTILINE)
    assert "metis True mkl True done" in run(python, "-W", "error", ROOT / "tests/main_job.py", cwd=tmp_path)
