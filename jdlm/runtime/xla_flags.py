"""The one XLA flag that jdlm sets, and only on the jaxlib versions that need it.

XLA's CPU backend compiles a loop into one kernel only while its body is under a byte threshold.
Before jaxlib 0.12 that threshold is 1 KB, which makes a Kalman filter 3 to 6 times slower.
"""

import os

import jaxlib.version

OPT_OUT = "JDLM_KEEP_XLA_FLAGS"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_fusion(flags: str) -> str:
    """Add the threshold to an ``XLA_FLAGS`` string, keeping everything already in it."""
    if _THRESHOLD in flags:
        return flags
    option = f"{_THRESHOLD}=1000000"
    head, found, tail = flags.rpartition(_EXTRA_OPTIONS)
    if not found:
        return f"{flags} {_EXTRA_OPTIONS}{option}".strip()
    # XLA keeps only the last of a repeated flag, so ours joins the user's list.
    quote = tail[:1] if tail[:1] in "'\"" else ""
    return f"{head}{found}{quote}{option},{tail[len(quote) :]}"


def enable_loop_fusion() -> None:
    """Set the flag. XLA reads it once, when JAX first computes something."""
    version = tuple(int(part) for part in jaxlib.version.__version__.split(".")[:2])
    if version < (0, 12) and os.environ.get(OPT_OUT, "0") in ("", "0"):
        os.environ["XLA_FLAGS"] = with_loop_fusion(os.environ.get("XLA_FLAGS", ""))
