# All four stages (leverage-score splitting, 5-DD selection, terminal walks, assembly), then two tasks.
graph:
  generate: {family: grid, shape: [300, 300], weights: random}
store: ../out/demo.zarr
resources: {memory: 2GB}
chain: {preset: strong, seed: 0}
tasks:
  - solve: {rhs: ../data/currents.csv, out: ../out/demo-potentials.zarr, rtol: 1e-8}
  - resistances: {pairs: ../data/pairs.csv, out: ../out/demo-resistances.csv}
