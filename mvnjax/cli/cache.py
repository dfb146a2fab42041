"""Keeping compiled programs between runs of the command."""

import os
import tempfile
import warnings


def use_compilation_cache() -> None:
    """Use the user's cache folder, unless JAX has been given one or it cannot be written."""
    import jax
    from platformdirs import user_cache_path

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = user_cache_path("mvnjax", appauthor=False)
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A damaged entry or a full disk only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
