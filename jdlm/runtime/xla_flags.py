"""The one XLA flag that jdlm sets, and only on the jaxlib versions that need it.

XLA's CPU backend compiles a loop into one kernel only while its body is under a byte threshold.
Before jaxlib 0.12 that threshold is 1 KB, which makes a Kalman filter 3 to 6 times slower.
"""

import os
import warnings

import jax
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


def _backend_has_started() -> bool:
    """JAX has no public query for this, but it refuses a new device count once it has."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def enable_loop_fusion() -> None:
    """Set the flag. XLA reads it once, when JAX first computes something."""
    version = tuple(int(part) for part in jaxlib.version.__version__.split(".")[:2])
    flags = os.environ.get("XLA_FLAGS", "")
    if version >= (0, 12) or _THRESHOLD in flags or os.environ.get(OPT_OUT, "0") not in ("", "0"):
        return
    os.environ["XLA_FLAGS"] = with_loop_fusion(flags)
    if _backend_has_started() and jax.default_backend() == "cpu":
        warnings.warn(
            "JAX had already started when jdlm was imported, so on this jaxlib its filters will "
            "run 3 to 6 times slower. Import jdlm before anything that computes with JAX, or "
            f"upgrade to JAX 0.12. {OPT_OUT}=1 silences this.",
            stacklevel=2,
        )
