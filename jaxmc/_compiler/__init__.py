"""All use of JAX's and XLA's unstable interfaces, each behind a test of the version.

The other packages import these names and `noise`, and nothing else from here.
"""

from jaxmc._compiler.callbacks import call_python, spare_cpu
from jaxmc._compiler.comparison import Fingerprint, contents, fingerprint, trace_settings
from jaxmc._compiler.dataflow import dependence
from jaxmc._compiler.narrowing import call_with_own_constants
from jaxmc._compiler.program import (
    Program,
    TracedClosureError,
    call_batch_of_keys,
    call_loop,
    call_unbatched,
    compile_quickly,
    may_unbatch,
    runs_natively,
)
from jaxmc._compiler.refusal import refused
from jaxmc._compiler.tracing import (
    calls,
    captured,
    constants_of,
    convert_closure,
    is_concrete,
    is_staging,
    is_tracing,
    largest_array,
)
