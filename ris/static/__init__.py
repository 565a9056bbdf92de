"""Schemes for a function of random inputs, beyond `ris.LimitState`."""

from typing import TYPE_CHECKING

from ris._lazy import lazy

if TYPE_CHECKING:
    from ris.static.subset import subset_simulation as subset_simulation
    from ris.static.tuning import tune as tune
    from ris.static.uniforms import antithetic as antithetic
    from ris.static.uniforms import digital_net as digital_net
    from ris.static.uniforms import shifted_lattice as shifted_lattice

__all__, __getattr__, __dir__ = lazy(
    __name__, {"subset": "subset_simulation", "tuning": "tune", "uniforms": "antithetic digital_net shifted_lattice"}
)
