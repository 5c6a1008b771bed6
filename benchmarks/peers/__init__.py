"""The other solvers. Each run is a process of its own, in the environment that `install.sh` makes."""
