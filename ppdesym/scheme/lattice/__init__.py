"""What the lattice method needs of the compiler: its coordinates, and kernels that are smooth in the noise."""
