"""The Debian package's scripts, with stand-ins for the system's commands. tests/release installs the package."""

import os
import pathlib
import subprocess

import pytest

SCRIPTS = pathlib.Path(__file__).parents[2] / "packaging/debian"


@pytest.mark.parametrize(("machine", "is_refused"), [("armv6l", True), ("armv7l", False), ("aarch64", False)])
def test_the_armhf_package_refuses_armv6(tmp_path, machine, is_refused):
    (tmp_path / "uname").write_text(f"#!/bin/sh\necho {machine}")
    (tmp_path / "uname").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "DPKG_MAINTSCRIPT_ARCH": "armhf"}
    assert subprocess.run([SCRIPTS / "preinst", "install"], check=False, env=environment).returncode == is_refused
