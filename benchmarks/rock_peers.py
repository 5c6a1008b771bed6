"""One program's conductivity of a mask along all three axes, as JSON. Its time runs from the file to the figures.

python benchmarks/rock_peers.py schurwalk|taufactor|porespy IMAGE.npy [TOLERANCE]

Each first solves a corner of the image, so that imports and compilation do not count. Both peers get only the pores
that percolate, as their manuals advise.
"""

import contextlib
import json
import sys
import time

import numpy as np
import scipy.ndimage


def by_schurwalk(image, tolerance):
    import schurwalk

    return schurwalk.conductivity(image, "all", rtol=tolerance).conductivity.tolist()


def percolating(image, axis):
    pore, _ = scipy.ndimage.label(image)
    through = np.intersect1d(pore.take(0, axis), pore.take(-1, axis))
    return np.isin(pore, through[through > 0])


def by_taufactor(image, tolerance):
    """Over-relaxation in float32, until the currents through all planes agree within the tolerance."""
    import taufactor

    found = []
    for axis in range(3):
        pores = np.ascontiguousarray(np.moveaxis(percolating(image, axis), axis, 0), np.uint8)
        solver = taufactor.Solver(pores, device="cpu")
        solver.solve(iter_limit=100_000, conv_crit=tolerance)
        found.append(float(np.ravel(solver.D_eff)[0]))
    return found


class AcceleratedMultigrid:
    """PoreSpy's own choice, classical PyAMG, but inside conjugate gradients, which takes far fewer cycles."""

    def __init__(self, tolerance):
        self.tolerance = tolerance

    def solve(self, A, b):
        import pyamg

        hierarchy = pyamg.ruge_stuben_solver(A, CF=("RS", {"second_pass": True}))
        return hierarchy.solve(b, tol=self.tolerance, accel="cg", maxiter=500, return_info=True)


def by_porespy(image, tolerance):
    """Its electrodes are the first and the last layer themselves, so its sample is one cell shorter."""
    import porespy

    solver = AcceleratedMultigrid(tolerance) if tolerance else None
    results = (porespy.simulations.tortuosity_fd(image > 0, axis, solver=solver) for axis in range(3))
    return [1 / float(result.formation_factor) for result in results]


if __name__ == "__main__":
    program = {"schurwalk": by_schurwalk, "taufactor": by_taufactor, "porespy": by_porespy}[sys.argv[1]]
    tolerance = float(sys.argv[3]) if len(sys.argv) > 3 else None
    with contextlib.redirect_stdout(sys.stderr):
        program(np.load(sys.argv[2])[:64, :64, :64], tolerance)
        began = time.perf_counter()
        conductivity = program(np.load(sys.argv[2]), tolerance)
    print(json.dumps({"seconds": time.perf_counter() - began, "conductivity": conductivity}))
