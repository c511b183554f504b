"""Bridges to ArviZ, NumPyro, PyMC and NumPy. No library is imported until its bridge is used."""

from jaxmc.interop.host import from_numpy
from jaxmc.interop.inference_data import to_arviz
from jaxmc.interop.numpyro_models import NumPyroTarget, from_numpyro
from jaxmc.interop.prediction import predict
from jaxmc.interop.pymc_models import from_pymc

__all__ = ["NumPyroTarget", "from_numpy", "from_numpyro", "from_pymc", "predict", "to_arviz"]
