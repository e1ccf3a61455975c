"""A model in which only some of the control's nodes can act."""

from dataclasses import dataclass, replace

from femdca._arrays import Floats, Mask, extended
from femdca._model.seams import Model, StateMap


def restricted(model: Model, kept: Mask) -> Model:
    nodes = replace(model.nodes, weights=model.nodes.weights[kept], points=model.nodes.points[kept])
    return Model(nodes, _Restricted(model.equation, kept), model.fit)


@dataclass(frozen=True)
class _Restricted:
    whole: StateMap
    kept: Mask

    @property
    def is_exact(self) -> bool:
        return self.whole.is_exact

    def state(self, u: Floats, guess: Floats | None = None, rtol: float | None = None) -> Floats:
        return self.whole.state(extended(u, self.kept), guess, rtol)

    def adjoint(
        self, load: Floats, guess: Floats | None = None, rtol: float | None = None
    ) -> Floats:
        return self.whole.adjoint(load, guess, rtol)

    def gradient(self, adjoint: Floats) -> Floats:
        return self.whole.gradient(adjoint)[self.kept]

    def adjoint_residual(self, load: Floats, adjoint: Floats) -> Floats:
        return self.whole.adjoint_residual(load, adjoint)

    def state_error(self, u: Floats, z: Floats, adjoint: Floats) -> float:
        return self.whole.state_error(extended(u, self.kept), z, adjoint)
