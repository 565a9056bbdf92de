from .schemes.subset import subset_simulation as subset_simulation
from .schemes.tuning import tune as tune
from .schemes.uniforms import antithetic as antithetic
from .schemes.uniforms import digital_net as digital_net
from .schemes.uniforms import shifted_lattice as shifted_lattice
