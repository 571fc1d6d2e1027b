"""Guards against using JAX in a process forked after JAX started, where it would hang."""

from jaxcov._runtime.workarounds.forks import claim_jax


def refuse_if_forked() -> None:
    """Raise ``RuntimeError`` if this process was forked after JAX had started.

    A forked process does not inherit JAX's threads, so any computation in it would hang.
    """
    if not claim_jax():
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start workers "
            'with the "spawn" method, as in multiprocessing.get_context("spawn").Pool().'
        )
