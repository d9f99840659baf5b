"""The URDF's collision geometry and the obstacles, as solids whose distances coal measures."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from xml.etree.ElementTree import Element

import coal
import numpy as np
from scipy.spatial import ConvexHull

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.shapes import Box, Plane, Shape, Sphere
from safe_rlmpc_ros.simulation.arm.mechanism import Mechanism, numbers, origin_of


@dataclass(frozen=True, eq=False)
class Solid:
    """One piece of a link, or an obstacle.

    Attributes:
        name: The link's or the obstacle's.
        body: The MuJoCo body that carries it. 0 is the world.
        position: Its origin in that body's frame, shape (3,).
        rotation: Its axes in that body's frame, shape (3, 3).
        geometry: coal's primitive, or a mesh with all its triangles.
    """

    name: str
    body: int
    position: Array
    rotation: Array
    geometry: Any

    @property
    def is_mesh(self) -> bool:
        """Whether it is made of triangles."""
        return isinstance(self.geometry, coal.BVHModelBase)

    @cached_property
    def hull(self) -> Any:
        """A convex solid around it, whose distances are quick to find."""
        if not self.is_mesh:
            return self.geometry
        vertices = self.geometry.vertices()
        corners = coal.StdVec_Vec3s()
        # Joggling lets a flat mesh have a hull too.
        corners.extend(vertices[ConvexHull(vertices, qhull_options="QJ").vertices])
        return coal.Convex.convexHull(corners, False, "QJ")

    @cached_property
    def corners(self) -> Array:
        """Those of a box around it, in its body's frame. Shape (8, 3)."""
        self.geometry.computeLocalAABB()
        box = self.geometry.aabb_local
        corners = np.array(list(itertools.product(*zip(box.min_, box.max_, strict=True))))
        return corners @ self.rotation.T + self.position

    def placement(self, poses: tuple[Array, Array]) -> Any:
        """Return its pose in the world, from what `Mechanism.poses` gives."""
        origin = poses[0][self.body]
        rotation = poses[1][self.body]
        return coal.Transform3s(rotation @ self.rotation, origin + rotation @ self.position)


def link_solids(mechanism: Mechanism) -> list[Solid]:
    """Return a solid for each `collision` element. Meshes need absolute paths."""
    solids = []
    for name, link in mechanism.links.items():
        for collision in link.findall("collision"):
            position, rotation = origin_of(collision)
            geometry = _geometry(collision.findall("geometry")[0][0])
            solids.append(Solid(name, mechanism.body(name), position, rotation, geometry))
    return solids


def shape_solid(name: str, shape: Shape, body: int = 0) -> Solid:
    """Return the solid of an obstacle, or of a payload whose shape is in the frame of `body`."""
    if isinstance(shape, Sphere):
        return Solid(name, body, shape.center, np.eye(3), coal.Sphere(shape.radius))
    if isinstance(shape, Box):
        return Solid(name, body, shape.center, shape.rotation, coal.Box(*shape.size))
    assert isinstance(shape, Plane)
    return Solid(name, body, shape.point, np.eye(3), coal.Halfspace(np.array(shape.normal), 0.0))


def distance(first: Solid, second: Solid, poses: tuple[Array, Array], enough: float) -> float:
    """Return the distance between two solids, which is zero or less if they touch.

    A result over `enough` may be that of their hulls, which is never more than the true one.
    """
    places = (first.placement(poses), second.placement(poses))
    between_hulls = _coal_distance(first.hull, second.hull, places)
    # A plane meets a mesh exactly where it meets its hull.
    is_exact = isinstance(second.geometry, coal.Halfspace) or not (first.is_mesh or second.is_mesh)
    if is_exact or between_hulls > enough:
        return between_hulls
    return _coal_distance(first.geometry, second.geometry, places)


def _coal_distance(first: Any, second: Any, places: tuple[Any, Any]) -> float:
    request = coal.DistanceRequest()
    return coal.distance(first, places[0], second, places[1], request, coal.DistanceResult())


def _geometry(element: Element) -> Any:
    if element.tag == "box":
        return coal.Box(*numbers(element, "size"))
    if element.tag == "sphere":
        return coal.Sphere(*numbers(element, "radius"))
    if element.tag == "cylinder":
        return coal.Cylinder(*numbers(element, "radius"), *numbers(element, "length"))
    scale = numbers(element, "scale", default="1 1 1")
    return coal.MeshLoader().load(element.attrib["filename"], scale)
