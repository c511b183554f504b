"""PyTensor's JAX back end, without the setting that its import makes.

That import turns x64 on. It is for the user to decide on that, but PyMC's own JAX samplers count on
it. So until someone else imports the back end we use a copy that Python does not remember, and
theirs is still a first import.
"""

import contextlib
import importlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax

from jaxmc.core.threads import Pool
from jaxmc.interop import special

_PARENT, _NAME = "pytensor.link.jax", "pytensor.link.jax.dispatch"
_copy: dict[str, Any] = {}  # its modules by name
_lock = threading.RLock()


@contextlib.contextmanager
def backend() -> Iterator[Any]:
    """A context in which PyTensor's rewrites, which import the back end too, find the same one."""
    with _lock:
        if _NAME in sys.modules:  # it has the translations of any operations of the user's
            yield _completed(sys.modules[_NAME])
            return
        # A new thread sees the global setting, and not that of a context around us.
        with Pool(1) as thread:
            x64 = thread.submit(lambda: jax.config.jax_enable_x64).result()
        sys.modules.update(_copy)
        try:
            module = importlib.import_module(_NAME)
            jax.config.update("jax_enable_x64", x64)
            yield _completed(module)
        finally:
            _copy.update({k: sys.modules.pop(k) for k in list(sys.modules) if k.startswith(_NAME)})
            vars(importlib.import_module(_PARENT)).pop("dispatch", None)


def _completed(module: Any) -> Any:
    from pytensor.scalar import BetaInc, Erfcx

    module.jax_funcify.register(BetaInc, lambda op, **_: special.betainc)
    # PyMC's normal CDF needs it. JAX 0.10 lacks it, and PyTensor 2 does not look for it.
    erfcx = getattr(jax.scipy.special, "erfcx", special.erfcx)
    module.jax_funcify.register(Erfcx, lambda op, **_: erfcx)
    return module
