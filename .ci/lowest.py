"""Print each dependency of the package and of its users' extras, pinned to its lowest version."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
requirements = list(project["dependencies"])
for extra, listed in project["optional-dependencies"].items():
    if extra not in ("test", "dev"):
        requirements += listed
for requirement in requirements:
    name, lowest = requirement.split(">=")
    sys.stdout.write(f"{name}=={lowest}\n")
