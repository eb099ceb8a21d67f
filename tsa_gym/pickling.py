"""Pickling for objects that hold users' lambdas and closures."""

import pickle
import threading
from typing import Any, SupportsIndex

import cloudpickle

_inside = threading.local()


class PicklesFunctions:
    """Travels through plain `pickle` as bytes made by cloudpickle."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # Once cloudpickle is at work it must see plain objects, or a closure that refers back to
        # this one would start the whole again.
        if getattr(_inside, "cloudpickle", False):
            return super().__reduce_ex__(protocol)
        _inside.cloudpickle = True
        try:
            return pickle.loads, (cloudpickle.dumps(self),)
        finally:
            _inside.cloudpickle = False
