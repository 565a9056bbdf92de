from .subset import subset_simulation as subset_simulation
from .tuning import tune as tune
from .uniforms import antithetic as antithetic
from .uniforms import digital_net as digital_net
from .uniforms import shifted_lattice as shifted_lattice
