# Algorithms 1 to 5 as printed, to an error of 1e-6 in the L-norm. Theorem 1.2: --set chain.split=leverage
graph:
  path: ../data/mesh.mtx.gz
chain: {preset: paper, split: uniform}
tasks:
  - solve: {rhs: ../data/mesh-loads.npy, out: ../out/paper-potentials.npy, epsilon: 1e-6}
