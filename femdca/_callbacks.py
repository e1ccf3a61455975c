"""Callbacks that do not keep their owner alive."""

import weakref
from collections.abc import Callable


def weakly[**P, T](method: Callable[P, T]) -> Callable[P, T]:
    """For a part to call its owner by. A cycle would hold matrices until a garbage collection."""
    reference = weakref.WeakMethod(method)

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        alive = reference()
        assert alive is not None
        return alive(*args, **kwargs)

    return call
