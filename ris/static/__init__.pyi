from .schemes import antithetic as antithetic
from .schemes import digital_net as digital_net
from .schemes import shifted_lattice as shifted_lattice
from .schemes import subset_simulation as subset_simulation
from .schemes import tune as tune
