# All four stages (leverage-score splitting, 5-DD selection, terminal walks, assembly), then two tasks.
graph:
  generate: {family: landscape, shape: [300, 400]}
store: ../out/demo-landscape.zarr
resources: {memory: 2GB}
chain: {preset: strong, seed: 0}
tasks:
  - resistances: {among: ../data/reserves.csv, out: ../out/demo-resistances.csv}
  - currents: {among: ../data/reserves.csv, out: ../out/demo-currents.asc, plot: ../out/demo-currents.png}
