"""Where a call's arrays lie, and so how it can be run. Tested on JAX 0.7.2, 0.10 and 0.12."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxipm.backend.tracing import in_transformation, is_traced


class Home(NamedTuple):
    """The one CPU device on which JAX would run a call."""

    device: jax.Device
    committed: bool  # Whether an argument is tied to it, so that the result must be too.


def home_of(leaves: Sequence[jax.Array | np.ndarray]) -> Home | None:
    """None unless NumPy can read the arrays, and a call on them would run at once on one CPU device."""
    if in_transformation() or not jax.sharding.get_abstract_mesh().empty:
        return None
    arrays = [leaf for leaf in leaves if not isinstance(leaf, np.ndarray)]
    if arrays and (is_traced(arrays) or not all(isinstance(array.dtype, np.dtype) for array in arrays)):
        return None
    tied = {device for array in arrays if array.committed for device in array.sharding.device_set}
    if len(tied) > 1:
        return None
    home = Home(tied.pop(), committed=True) if tied else Home(default_device(), committed=False)
    return home if home.device.platform == "cpu" else None


def default_device() -> jax.Device:
    """Where arrays go that are tied to no device. The setting may hold a device, a platform's name or None."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
