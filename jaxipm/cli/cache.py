"""Keep compiled programs between runs of the command, in JAX's persistent cache."""

import contextlib
import os
import sys
from pathlib import Path

import jax

# A program takes up to a few megabytes. JAX's own limit on the cache needs a package that it does not install.
MAX_CACHE_BYTES = 256 * 2**20
# How JAX's warning begins when it cannot use the cache. It then compiles as usual.
TROUBLE = "Error (reading|writing) persistent compilation cache"


def enable() -> None:
    """Use the user's cache folder, unless they have set up JAX's cache themselves or the folder is not to be had."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]:
        return
    try:
        folder = _user_cache() / "jaxipm"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Whoever can write there chooses the code that runs.
        if not _is_private(folder):
            return
    except (OSError, RuntimeError):  # The second says that there is no home folder.
        return
    with contextlib.suppress(OSError):
        _trim(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _user_cache() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    if os.name == "nt":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(folder: Path) -> bool:
    status = folder.stat()
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _trim(folder: Path) -> None:
    """Delete the oldest programs past the limit."""
    size = 0
    for entry in sorted(folder.glob("*-cache"), key=lambda entry: entry.stat().st_mtime, reverse=True):
        size += entry.stat().st_size
        if size > MAX_CACHE_BYTES:
            entry.unlink()
