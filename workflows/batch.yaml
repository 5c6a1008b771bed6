# The usual job: a graph file, a stored chain, and right-hand sides from disk to disk.
graph:
  path: ../data/mesh.mtx.gz
store: ../out/mesh.zarr
tasks:
  - solve: {rhs: ../data/mesh-loads.npy, out: ../out/mesh-potentials.npy}
  - schur: {terminals: ../data/ports.txt, epsilon: 0.2, out: ../out/mesh-reduced.mtx}
