# The effective conductivity of a mask of pores along each axis, and a picture of the flux.
graph:
  path: ../data/rock.npy
store: ../out/rock.zarr
tasks:
  - conductivity: {axis: all, out: ../out/rock.json, plot: ../out/rock.png}
