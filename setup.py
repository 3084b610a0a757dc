"""The one thing that pyproject.toml cannot say: kernels/ lies beside the package, and ships inside it."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["gpusketch*"]), "gpusketch._kernels"],
    package_dir={"gpusketch": "gpusketch", "gpusketch._kernels": "kernels"},
)
