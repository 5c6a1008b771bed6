# Harmonic interpolation. labels.csv fixes a few vertices, with one column for each class.
# In the result, a vertex's value for a class is the chance that a random walk from it meets that label first.
graph:
  path: ../data/points.csv
  fixed: ../data/labels.csv
tasks:
  - solve: {out: ../out/classes.csv}
