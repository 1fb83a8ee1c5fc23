"""Meshes of a line or of the plane, and linear finite elements on them."""

import functools
import itertools
import math
import re
from collections.abc import Callable

import numpy as np
import numpy.typing as npt
import scipy.ndimage
import scipy.sparse
import scipy.spatial

from mess_jax._base.arrays import positive, real_array

MAX_NODES = 2**21
# A location counts as inside a triangle unless one of its barycentric coordinates is
# negative by more than this.
_ROUNDING = 1e-6
# The search for the triangle that holds a location tries this many of the nearest
# triangles, in two passes, before it tries them all.
_NEAREST = 12, 128
# Two nodes on a line are merged if their gap is at most this fraction of the largest
# gap nearby.
_SAME_PLACE = 1e-4
# A pattern for the names of columns that hold longitudes.
_LONGITUDE = r"longitude|(^|[^a-z])(lon|long|lng)($|[^a-z])"
# Longitudes that come within this many degrees of each other across the ends of their
# scale are taken to wrap around.
_NEAR_DEGREES = 10


class Mesh:
    """A mesh of nodes and triangles, on which `priors.matern` defines a field.

    Parameters
    ----------
    nodes
        A row of two coordinates for each node, or a vector for nodes on a line. A third
        column is dropped if it is constant.
    triangles
        A row of three indices, counted from 0, for each triangle. On a line, leave it
        out to join neighbouring nodes. Nodes that differ only by rounding are then
        merged.

    Attributes
    ----------
    nodes, triangles
        The arrays that the mesh uses, after any merging of nodes. These two and
        `interpolate` are the only public members.

    Examples
    --------
    >>> mesh = priors.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    >>> mesh.interpolate([[0.5, 0.25]]).toarray().tolist()
    [[0.25, 0.5, 0.25]]
    """

    def __init__(
        self, nodes: npt.ArrayLike, triangles: npt.ArrayLike | None = None
    ) -> None:
        points = _points(nodes, "nodes")
        if triangles is None and points.shape[1] == 1:
            points = points[_distinct(points[:, 0])]
            order = np.argsort(points[:, 0])
            triangles = np.column_stack([order[:-1], order[1:]])
        count, self.dimension = points.shape
        self.nodes = points[:, 0] if np.ndim(nodes) == 1 else points
        self.triangles = _checked(triangles, points)
        edges = points[self.triangles[:, 1:]] - points[self.triangles[:, :1]]
        volumes = abs(np.linalg.det(edges))
        for index in np.flatnonzero(_are_flat(edges))[:1]:
            raise ValueError(
                f"Expected triangles with an area, got none for triangle {index}, "
                f"whose nodes are {self.triangles[index]}. Remove it."
            )
        self._points, self._inverses = points, np.linalg.inv(edges)
        self._sizes = volumes ** (1 / self.dimension)
        # The masses and the stiffness measure lengths in units of the median size of a
        # triangle, so that float32 can hold them for coordinates of any size.
        self.unit = float(np.median(self._sizes))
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
        # A right triangle adds no stiffness between the ends of its hypotenuse. Drop
        # the rounding errors left there, which would add fill-in to the Cholesky
        # factor.
        matrix.data[abs(matrix.data) < 1e-7 * np.median(matrix.diagonal())] = 0
        self.stiffness = matrix - scipy.sparse.diags_array(matrix.sum(axis=1))

    def interpolate(self, locations: npt.ArrayLike) -> scipy.sparse.csr_array:
        """Return the sparse matrix that interpolates a field linearly at `locations`.

        It has a row for each location and a column for each node.
        """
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
        weights[weights < _ROUNDING] = 0
        weights /= weights.sum(axis=1, keepdims=True)
        rows, corners = weights.nonzero()
        places = rows, self.triangles[found[rows], corners]
        return scipy.sparse.csr_array(
            (weights[rows, corners], places), (len(points), len(self.nodes))
        )

    def spacing_and_margin(self, is_read: np.ndarray | None) -> tuple[float, float]:
        """Return the mesh's spacing and the width of its margin, where the data are.

        `is_read` flags the nodes on which the likelihood depends. The spacing is the
        median size of the triangles at those nodes, and the margin is the distance from
        the boundary that nine in ten of them exceed.

        If `is_read` is None or flags no node, the nodes of the finest part of the mesh
        are used, and the margin is their median distance from the boundary.
        """
        corners = self.triangles.ravel()
        totals = np.bincount(corners, self._sizes.repeat(self.dimension + 1))
        sizes = totals / np.bincount(corners)
        share = 0.1
        if is_read is None or not is_read.any():
            is_read, share = sizes < 1.5 * np.median(sizes), 0.5
        each = itertools.combinations(np.sort(self.triangles).T, self.dimension)
        sides, counts = np.unique(np.hstack(list(each)), axis=1, return_counts=True)
        boundary = scipy.spatial.KDTree(self._points[sides[:, counts == 1].ravel()])
        margin = np.quantile(boundary.query(self._points[is_read])[0], share)
        return float(np.median(sizes[is_read])), float(margin)


def triangulate(locations: npt.ArrayLike, spacing: float) -> Mesh:
    """Return a mesh that covers locations on a line or in the plane, with a margin.

    The coordinates must be projected, so that a unit is the same distance everywhere
    and along both axes. Degrees of longitude and latitude are not.

    Around the locations, the nodes lie on a square lattice. In the margin, which is as
    wide as the locations' extent, the nodes lie further apart towards the boundary.

    Parameters
    ----------
    locations
        A row of two coordinates for each location, or a vector for locations on a line.
        Locations may repeat.
    spacing
        The distance between neighbouring nodes of the lattice. It should be below a
        fifth of the field's correlation range.

    Returns
    -------
    Mesh
        The mesh, to pass to `priors.matern`.

    Examples
    --------
    >>> mesh = priors.triangulate(np.random.default_rng(0).random((50, 2)), 0.1)
    """
    points, spacing = _points(locations, "locations"), positive(spacing, "spacing")
    origin, dimension = points.min(axis=0), points.shape[1]
    points = (points - origin) / spacing

    def require_few(count: float) -> None:
        if count > MAX_NODES:
            raise ValueError(
                f"Expected a mesh of at most {MAX_NODES:,} nodes, got {count:.2g} or "
                f"more: the locations span {spacing * points.max(axis=0)}. Raise "
                "`spacing`, which is in the same units."
            )

    require_few(points.max())
    # `sides` has a row for each side of the convex hull. The row holds the coefficients
    # of the affine function that gives a point's distance beyond that side.
    sides = np.array([[-1, 0], [1, -points.max()]])
    if dimension == 2:
        # Widen each point to a small triangle, so that collinear points have a hull.
        padded = points[:, None] + np.eye(3, 2) / 1000
        sides = scipy.spatial.ConvexHull(padded.reshape(-1, 2)).equations
    rings, inner, step = [], -math.inf, 1
    while inner < max(points.max(), 8):
        outer = max(inner, 0) + 2.5 * step
        ends = (points.max(axis=0) + outer) // step
        axes = [step * np.arange(-(outer // step), end + 1) for end in ends]
        lattice = axes[0][:, None]
        if dimension == 2:
            lattice = _lattice_near(axes[0], axes[1], sides, outer, require_few)
        beyond = functools.reduce(np.maximum, (lattice @ x[:-1] + x[-1] for x in sides))
        rings.append(lattice[(inner < beyond) & (beyond <= outer)])
        inner, step = outer, 2 * step
    nodes = np.vstack(rings)
    if dimension == 1:
        return Mesh(origin + spacing * np.sort(nodes[:, 0]))
    triangles = scipy.spatial.Delaunay(nodes).simplices
    is_flat = _are_flat(nodes[triangles[:, 1:]] - nodes[triangles[:, :1]])
    return Mesh(origin + spacing * nodes, triangles[~is_flat])


def _lattice_near(
    xs: np.ndarray,
    ys: np.ndarray,
    sides: np.ndarray,
    distance: float,
    require_few: Callable[[float], None],
) -> np.ndarray:
    """Return the lattice points that lie at most `distance` beyond each side of a hull.

    The lattice has the coordinates `xs` and `ys`. The points are found row by row,
    since a thin hull along a diagonal holds few of the points in its bounding box.
    """
    left, right = np.full(len(ys), xs[0]), np.full(len(ys), xs[-1])
    for a, b, c in sides[np.abs(sides[:, 0]) > 1e-9]:
        bound = (distance + 1e-6 - b * ys - c) / a
        left, right = (
            (left, right.clip(max=bound)) if a > 0 else (left.clip(bound), right)
        )
    firsts = np.searchsorted(xs, left)
    counts = np.maximum(np.searchsorted(xs, right, "right") - firsts, 0)
    require_few(counts.sum())
    places = np.arange(counts.sum()) + (firsts - np.cumsum(counts) + counts).repeat(
        counts
    )
    return np.column_stack([xs[places], ys.repeat(counts)])


def _distinct(nodes: np.ndarray) -> np.ndarray:
    """Return the indices of the nodes on a line, leaving out near duplicates.

    A node is a duplicate if the gap to its neighbour is tiny compared with the gaps
    nearby. So a mesh whose spacing shrinks gradually keeps all its nodes.
    """
    order = np.argsort(nodes, kind="stable")
    while len(gaps := np.diff(nodes[order])):
        is_gap = gaps > _SAME_PLACE * scipy.ndimage.maximum_filter1d(gaps, 5)
        if is_gap.all():
            break
        order = order[np.append(True, is_gap)]
    return np.sort(order)


def _require_one_sheet(table: object, points: np.ndarray, name: str) -> None:
    """Refuse longitudes that jump by 360 degrees between neighbouring locations."""
    columns = getattr(table, "columns", [getattr(table, "name", None)])
    for label, values in zip(columns, points.T, strict=False):
        if (
            re.search(_LONGITUDE, str(label), re.IGNORECASE)
            and 180 < np.ptp(values) <= 360
        ):
            around = 360 - np.ptp(values)  # the gap across the ends of the scale
            if around < max(np.diff(np.sort(values)).max(), _NEAR_DEGREES):
                raise ValueError(
                    f"Expected `{name}` to be projected coordinates, got longitudes "
                    f"from {values.min():g} to {values.max():g} in {label!r}. They "
                    "span the date line or the end of their scale, so neighbours would "
                    "lie a globe apart. Project them, as with pyproj."
                )


def _points(
    value: npt.ArrayLike, name: str, dimension: int | None = None
) -> np.ndarray:
    """Return checked coordinates as a float64 matrix with a row for each point."""
    array = real_array(value, name)
    points = array[:, None] if array.ndim == 1 else array
    is_known = isinstance(array, np.ndarray) and points.ndim == 2 and len(points)
    if is_known and points.shape[1] == 3 and not np.ptp(points[:, 2]):
        # Mesh files store a planar mesh with a constant third coordinate.
        points = points[:, :2]
    if not is_known or points.shape[1] not in ([dimension] if dimension else [1, 2]):
        raise ValueError(
            f"Expected `{name}` to be a fixed array with a row of "
            f"{dimension or '1 or 2'} coordinates for each, got shape {array.shape}. "
            "Stack them as columns, outside `jit`."
        )
    _require_one_sheet(value, points, name)
    return points.astype(float)


def _checked(triangles: npt.ArrayLike | None, points: np.ndarray) -> np.ndarray:
    """Return the triangles as integer indices, or raise if the mesh is invalid."""
    count, dimension = points.shape
    indices = real_array([] if triangles is None else triangles, "triangles")
    if count > MAX_NODES:
        fault = f"{count:,} nodes. Use at most {MAX_NODES:,}"
    elif np.any(indices % 1) or indices.shape[1:] != (dimension + 1,):
        fault = (
            f"triangles of shape {indices.shape}. Give {dimension + 1} integers a row"
        )
    elif not indices.size or indices.min() < 0 or indices.max() >= count:
        fault = f"indices beyond its {count:,} nodes, or none. Count them from 0"
    elif len(unused := np.setdiff1d(np.arange(count), indices)):
        fault = f"node {unused[0]} in no triangle. Remove it"
    elif len(pairs := _coincident(points)):
        fault = f"two nodes in one place, {pairs[0, 0]} and {pairs[0, 1]}. Merge them"
    elif len(np.unique(np.sort(indices), axis=0)) < len(indices):
        fault = "a triangle twice. List each once"
    else:
        return indices.astype(int)
    raise ValueError(f"Expected a valid mesh, got {fault}.")


def _coincident(points: np.ndarray) -> np.ndarray:
    """Return the pairs of nodes whose coordinates differ only by rounding error."""
    radius = 64 * np.spacing(np.abs(points).max())
    return scipy.spatial.KDTree(points).query_pairs(radius, output_type="ndarray")


def _are_flat(edges: np.ndarray) -> np.ndarray:
    """Flag the triangles with no area, given the edges from their first corners."""
    most = np.linalg.norm(edges, axis=2).prod(axis=1)
    return abs(np.linalg.det(edges)) <= 1e-10 * most


def _with_first(others: np.ndarray, total: float) -> np.ndarray:
    """Prepend the first corner's barycentric coordinate, or its slope, to the others.

    `total` is the sum over all corners, which is 1 for coordinates and 0 for slopes.
    """
    return np.concatenate([total - others.sum(axis=-1, keepdims=True), others], axis=-1)
