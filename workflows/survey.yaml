# 66 dipoles, read at 12 sensors. That takes 12 solves, and no whole solution is kept.
graph:
  path: ../data/mesh.mtx.gz
store: ../out/mesh.zarr
tasks:
  - solve: {pairs: ../data/dipoles.csv, at: ../data/electrodes.txt, out: ../out/survey.csv}
