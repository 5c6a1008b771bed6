"""Porous images, and their conductivity by a direct solve of the finite volumes."""

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
import scipy.sparse.linalg


def blobs(shape, porosity, seed, size=1.2):
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), size)
    return noise <= np.quantile(noise, porosity)


def stencil(image, sides):
    """The Laplacian of an image without barriers, between sealed sides."""
    cell = np.arange(image.size).reshape(image.shape)
    W = sp.csr_array((image.size, image.size))
    for axis, side in enumerate(sides):
        node = np.moveaxis(cell, axis, 0)
        u, v = node[:-1].ravel(), node[1:].ravel()
        weight = 2 * np.prod(sides) / side**2 / (1 / image.flat[u] + 1 / image.flat[v])
        W += sp.csr_array((np.r_[weight, weight], (np.r_[u, v], np.r_[v, u])), W.shape)
    return (sp.diags_array(W.sum(axis=1)) - W).tocsc()


def face_currents(image, axis, sides):
    """With one volt along `axis`: for each axis, the current through every face, the outer ones included."""
    image = np.asarray(image, float)
    pore, _ = scipy.ndimage.label(image > 0)
    through = np.intersect1d(pore.take(0, axis), pore.take(-1, axis))
    image = np.where(np.isin(pore, through[through > 0]), image, 0)
    cell = np.arange(image.size).reshape(image.shape)
    # The inlet and the outlet are two more nodes.
    inlet, outlet = image.size, image.size + 1
    faces = []
    for along, side in enumerate(sides):
        padding = [(1, 1) if other == along else (0, 0) for other in range(image.ndim)]
        node = np.moveaxis(np.pad(cell, padding, constant_values=[(inlet, outlet)] * image.ndim), along, 0)
        with np.errstate(divide="ignore"):
            half_cell = side**2 / (2 * np.prod(sides) * image)
        half_cell = np.moveaxis(np.pad(half_cell, padding, constant_values=0 if along == axis else np.inf), along, 0)
        faces.append((node[:-1], node[1:], 1 / (half_cell[:-1] + half_cell[1:])))
    u, v, w = (np.concatenate([array.ravel() for array in arrays]) for arrays in zip(*faces, strict=True))
    W = sp.csr_array((np.r_[w, w], (np.r_[u, v], np.r_[v, u])), (outlet + 1, outlet + 1))
    L = (sp.diags_array(W.sum(axis=1)) - W).tocsc()
    free = np.flatnonzero(image)
    x = np.zeros(outlet + 1)
    x[inlet] = 1
    if len(free):
        x[free] = scipy.sparse.linalg.spsolve(L[np.ix_(free, free)], -(L @ x)[free])
    return [np.moveaxis(w * (x[u] - x[v]), 0, along) for along, (u, v, w) in enumerate(faces)]


def direct_conductivity(image, axis, sides):
    lengths = np.multiply(np.shape(image), sides)
    current = face_currents(image, axis, sides)[axis].take(-1, axis).sum()
    return current * lengths[axis] ** 2 / lengths.prod()


def direct_flux(image, axis, sides):
    components = []
    for along, currents in enumerate(face_currents(image, axis, sides)):
        currents = np.moveaxis(currents, along, 0)
        components.append(np.moveaxis(currents[:-1] + currents[1:], 0, along) / 2 * sides[along] / np.prod(sides))
    return np.stack(components, axis=-1)
