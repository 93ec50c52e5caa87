"""A pytest plugin for installs without the `train` extra: a test that asks for it is skipped."""

import sys

import pytest


class _SkipsOnImport:
    def find_spec(self, name, *where):
        if name in ("sb3_contrib", "stable_baselines3", "torch"):
            pytest.skip(f"needs {name}", allow_module_level=True)


sys.meta_path.append(_SkipsOnImport())  # last, so it is asked only for what is not installed
