"""Refuse to compute in a process that was forked after JAX started, where it would never return."""

from jaxcov._runtime.workarounds.forks import claim_jax


def refuse_if_forked() -> None:
    """Raise if JAX's threads were left behind in a parent process."""
    if not claim_jax():
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start workers "
            'with the "spawn" method, as in multiprocessing.get_context("spawn").Pool().'
        )
