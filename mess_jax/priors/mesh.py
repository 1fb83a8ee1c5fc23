"""Meshes of a line or of the plane, and linear finite elements on them."""

import functools
import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial

from mess_jax._base.arrays import positive, real_array

MAX_NODES = 2**21
_ROUNDING = 1e-6  # of barycentric coordinates, by which a location may lie outside
_NEAREST = 12, 128  # triangles that are tried for a location, before all are


class Mesh:
    """Nodes and triangles, on which `priors.matern` is a field.

    Parameters
    ----------
    nodes
        A row of two coordinates for each node, or a vector for nodes on a line.
    triangles
        A row of three indices, counted from 0, for each triangle. On a line, leave it
        out to join neighbouring nodes.

    Attributes
    ----------
    nodes, triangles
        As given. Nothing else but `interpolate` is public.

    Examples
    --------
    >>> mesh = priors.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    >>> mesh.interpolate([[0.5, 0.25]]).toarray().tolist()
    [[0.25, 0.5, 0.25]]
    """

    def __init__(self, nodes: Any, triangles: Any = None) -> None:
        points = _points(nodes, "nodes")
        count, self.dimension = points.shape
        if triangles is None and self.dimension == 1:
            order = np.argsort(points[:, 0])
            triangles = np.column_stack([order[:-1], order[1:]])
        self.nodes, self.triangles = np.array(nodes, float), _checked(triangles, points)
        edges = points[self.triangles[:, 1:]] - points[self.triangles[:, :1]]
        volumes = abs(np.linalg.det(edges))
        for index in np.flatnonzero(_are_flat(edges))[:1]:
            raise ValueError(
                f"Expected triangles with an area, got none for triangle {index}, "
                f"whose nodes are {self.triangles[index]}. Remove it."
            )
        self._points, self._inverses = points, np.linalg.inv(edges)
        self._sizes = volumes ** (1 / self.dimension)
        # Lengths are in this unit, so that float32 serves for coordinates of any size.
        self.unit = self.spacing = float(np.median(self._sizes))
        self.margin = math.inf  # until `interpolate` shows where it matters
        volumes /= math.factorial(self.dimension) * self.unit**self.dimension
        corners, shares = self.triangles.ravel(), volumes / (self.dimension + 1)
        self.masses = np.bincount(corners, shares.repeat(self.dimension + 1))
        slopes = self.unit * _with_first(self._inverses, 0)
        values = volumes[:, None, None] * slopes.swapaxes(1, 2) @ slopes
        rows, columns = np.broadcast_arrays(
            self.triangles[..., None], self.triangles[:, None]
        )
        places = rows.ravel(), columns.ravel()
        matrix = scipy.sparse.csr_array((values.ravel(), places), (count, count))
        # The long side of a right triangle couples nothing, and would fill the factor.
        matrix.data[abs(matrix.data) < 1e-7 * np.median(matrix.diagonal())] = 0
        self.stiffness = matrix - scipy.sparse.diags_array(matrix.sum(axis=1))

    def interpolate(self, locations: Any) -> scipy.sparse.csr_array:
        """The sparse matrix, with axes (location, node), that reads a field there."""
        points = _points(locations, "locations", self.dimension)
        tree = scipy.spatial.KDTree(self._points[self.triangles].mean(axis=1))
        found = np.zeros(len(points), int)
        weights = np.full((len(points), self.dimension + 1), -1.0)
        for count in np.minimum([*_NEAREST, tree.n], tree.n):
            waiting = np.flatnonzero(weights.min(axis=1) < -_ROUNDING)
            for part in np.array_split(waiting, len(waiting) * count // 2**18 + 1):
                near = tree.query(points[part], count)[1].reshape(len(part), count)
                offsets = points[part, None] - self._points[self.triangles[near, 0]]
                others = np.einsum("pti,ptij->ptj", offsets, self._inverses[near])
                tried = _with_first(others, 1)
                best = np.arange(len(part)), tried.min(axis=2).argmax(axis=1)
                found[part], weights[part] = near[best], tried[best]
                outside = part[weights[part].min(axis=1) < -_ROUNDING]
                if count == tree.n and outside.size:
                    raise ValueError(
                        f"Expected locations inside the mesh, got {points[outside[0]]} "
                        f"in row {outside[0]}. Check its units, or make the mesh from "
                        "all locations, with those of any map."
                    )
        self._note(points, found)
        weights[weights < _ROUNDING] = 0
        weights /= weights.sum(axis=1, keepdims=True)
        rows, corners = weights.nonzero()
        places = rows, self.triangles[found[rows], corners]
        return scipy.sparse.csr_array(
            (weights[rows, corners], places), (len(points), len(self.nodes))
        )

    def _note(self, points: np.ndarray, triangles: np.ndarray) -> None:
        """Remember the spacing and the margin around the first locations read."""
        if self.margin < math.inf:
            return
        each = itertools.combinations(np.sort(self.triangles).T, self.dimension)
        sides, counts = np.unique(np.hstack(list(each)), axis=1, return_counts=True)
        boundary = scipy.spatial.KDTree(self._points[sides[:, counts == 1].ravel()])
        self.margin = float(np.quantile(boundary.query(points)[0], 0.1))
        self.spacing = float(np.median(self._sizes[triangles]))


def triangulate(locations: Any, spacing: float) -> Mesh:
    """A mesh that covers some locations on a line or in the plane, with a margin.

    Around the locations, the nodes lie on a square lattice. In the margin, which is as
    wide as the locations' extent, they grow ever further apart.

    Parameters
    ----------
    locations
        A row of two coordinates for each, or a vector. They may repeat.
    spacing
        Of the lattice. It should be below a fifth of the field's range.

    Returns
    -------
    Mesh
        For `priors.matern`.

    Examples
    --------
    >>> mesh = priors.triangulate(np.random.default_rng(0).random((50, 2)), 0.1)
    """
    points, spacing = _points(locations, "locations"), positive(spacing, "spacing")
    origin, dimension = points.min(axis=0), points.shape[1]
    points = (points - origin) / spacing
    if (count := math.prod(points.max(axis=0) + 5)) > 4 * MAX_NODES:
        raise ValueError(
            f"Expected a mesh of at most {MAX_NODES:,} nodes, got about {count:.2g}: "
            f"the locations span {spacing * points.max(axis=0)}. Raise `spacing`, "
            "which is in the same units."
        )
    # A row for each side of the convex hull gives a point's distance beyond that side.
    sides = np.array([[-1, 0], [1, -points.max()]])
    if dimension == 2:  # small triangles give even collinear points a hull
        padded = points[:, None] + np.eye(3, 2) / 1000
        sides = scipy.spatial.ConvexHull(padded.reshape(-1, 2)).equations
    rings, inner, step = [], -math.inf, 1
    while inner < max(points.max(), 8):
        outer = max(inner, 0) + 2.5 * step
        ends = (points.max(axis=0) + outer) // step
        axes = (step * np.arange(-(outer // step), end + 1) for end in ends)
        lattice = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, dimension)
        beyond = functools.reduce(np.maximum, (lattice @ x[:-1] + x[-1] for x in sides))
        rings.append(lattice[(inner < beyond) & (beyond <= outer)])
        inner, step = outer, 2 * step
    nodes = np.vstack(rings)
    if dimension == 1:
        return Mesh(origin + spacing * np.sort(nodes[:, 0]))
    triangles = scipy.spatial.Delaunay(nodes).simplices
    is_flat = _are_flat(nodes[triangles[:, 1:]] - nodes[triangles[:, :1]])
    return Mesh(origin + spacing * nodes, triangles[~is_flat])


def _points(value: Any, name: str, dimension: int | None = None) -> np.ndarray:
    array = real_array(value, name)
    points = array[:, None] if array.ndim == 1 else array
    is_known = isinstance(array, np.ndarray) and points.ndim == 2 and len(points)
    if not is_known or points.shape[1] not in ([dimension] if dimension else [1, 2]):
        raise ValueError(
            f"Expected `{name}` to be a fixed array with a row of "
            f"{dimension or '1 or 2'} coordinates for each, got shape {array.shape}. "
            "Stack them as columns, outside `jit`."
        )
    return points.astype(float)


def _checked(triangles: Any, points: np.ndarray) -> np.ndarray:
    indices, (count, dimension) = np.asarray(triangles), points.shape
    if count > MAX_NODES:
        fault = f"{count:,} nodes. Use at most {MAX_NODES:,}"
    elif indices.dtype.kind not in "iu" or indices.shape[1:] != (dimension + 1,):
        fault = (
            f"triangles of shape {indices.shape}. Give {dimension + 1} integers a row"
        )
    elif not indices.size or indices.min() < 0 or indices.max() >= count:
        fault = f"indices beyond its {count:,} nodes, or none. Count them from 0"
    elif len(unused := np.setdiff1d(np.arange(count), indices)):
        fault = f"node {unused[0]} in no triangle. Remove it"
    elif len(np.unique(points, axis=0)) < count:
        fault = "two nodes in one place. Merge them"
    elif len(np.unique(np.sort(indices), axis=0)) < len(indices):
        fault = "a triangle twice. List each once"
    else:
        return indices.astype(int)
    raise ValueError(f"Expected a valid mesh, got {fault}.")


def _are_flat(edges: np.ndarray) -> np.ndarray:
    most = np.linalg.norm(edges, axis=2).prod(axis=1)
    return abs(np.linalg.det(edges)) <= 1e-10 * most


def _with_first(others: np.ndarray, total: float) -> np.ndarray:
    """Add the first corner's barycentric coordinate, or its slope, to the others'."""
    return np.concatenate([total - others.sum(axis=-1, keepdims=True), others], axis=-1)
