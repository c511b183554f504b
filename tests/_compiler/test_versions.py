import os

import jax
import jaxlib
import pytest

from jaxmc._compiler import versions


@pytest.mark.skipif("CI" not in os.environ, reason="a user's JAX may be newer than jaxmc")
def test_the_installed_jax_is_listed():
    """Or its users would lose every shortcut, and the tests of those would only be skipped."""
    assert versions.is_tested()


@pytest.mark.parametrize(
    ("own", "library", "listed"),
    [
        ("0.12.7", "0.12.6", True),
        ("0.12.0.1", "0.12.0", True),
        ("0.11.3.dev20260901", "0.11.2", True),
        ("0.12.2", "0.11.2", False),
        ("0.120.0", "0.120.0", False),
    ],
)
def test_an_entry_covers_its_minor_version(own, library, listed, monkeypatch):
    monkeypatch.setattr(jax, "__version__", own)
    monkeypatch.setattr(jaxlib, "__version__", library)
    assert bool(versions.installed().shortcuts) == listed
