"""The same package without PyTorch: it matches, serves and reconstructs with the shipped model or an export."""

import tomllib
from pathlib import Path

from setuptools import setup

ROOT = Path(__file__).resolve().parent.parent
EXTRAS = ("medium", "openvino", "ray", "telemetry")
whole = tomllib.loads((ROOT / "pyproject.toml").read_text())
project, layout = whole["project"], whole["tool"]["setuptools"]
lists = [name for name in layout["dynamic"]["dependencies"]["file"] if not name.endswith("export.txt")]

setup(
    name=project["name"],
    version=project["version"],
    description=project["description"],
    license_expression=project["license"],
    python_requires=project["requires-python"],
    install_requires=[line for name in lists for line in (ROOT / name).read_text().splitlines()],
    extras_require={extra: project["optional-dependencies"][extra] for extra in EXTRAS},
    entry_points={"console_scripts": [f"{name} = {target}" for name, target in project["scripts"].items()]},
    packages=layout["packages"],
    package_dir={package: f"../{folder}" for package, folder in layout["package-dir"].items()},
    package_data=layout["package-data"],
)
